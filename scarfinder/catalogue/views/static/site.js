// Search and filters for the index. Without this script, every row is simply shown.
// The filters are stored in the URL fragment, so that a selection can be bookmarked.
"use strict";

const form = document.getElementById("filters");
const fields = [...form.elements].filter((field) => field.name);
const expandedGroups = new Set();

function matchesFilters(row) {
  return fields.every(({ name, value }) =>
    name === "search"
      ? value.toLowerCase().split(/\s+/).every((word) => row.dataset.search.includes(word))
      : value === "" || row.dataset[name] === value,
  );
}

function formatCount(number, singular, plural) {
  return `${number} ${number === 1 ? singular : plural}`;
}

function createExpandButton(group, hiddenCount) {
  const button = document.createElement("button");
  button.type = "button";
  button.textContent = `${hiddenCount} more`;
  button.setAttribute("aria-expanded", expandedGroups.has(group));
  button.addEventListener("click", () => {
    if (!expandedGroups.delete(group)) expandedGroups.add(group);
    showGroup(group);
    group.querySelector("button").focus();
  });
  return button;
}

// The first row that matches leads its group, and the others collapse under it. Returns the match count.
function showGroup(group) {
  const matchingRows = [...group.children].filter(matchesFilters);
  for (const row of group.children) {
    const isLeader = row === matchingRows[0];
    row.hidden = !isLeader && !(expandedGroups.has(group) && matchingRows.includes(row));
    row.classList.toggle("partner", !isLeader);
  }
  group.querySelector("button")?.remove();
  if (matchingRows.length > 1) matchingRows[0].querySelector(".more").append(createExpandButton(group, matchingRows.length - 1));
  group.hidden = matchingRows.length === 0;
  return matchingRows.length;
}

function applyFilters() {
  const counts = [...document.querySelectorAll(".group")].map(showGroup).filter(Boolean);
  for (const model of document.querySelectorAll(".model")) {
    model.hidden = !model.querySelector(".group:not([hidden])");
  }
  const entries = counts.reduce((sum, count) => sum + count, 0);
  document.getElementById("count").value =
    `${formatCount(counts.length, "state", "states")}, ${formatCount(entries, "entry", "entries")}`;
  const isFiltered = fields.some(({ value }) => value);
  document.getElementById("overview").hidden = isFiltered;
  form.querySelector("p").hidden = !isFiltered;
  document.getElementById("nothing").hidden = entries > 0;
}

function loadFiltersFromUrl() {
  const selection = new URLSearchParams(location.hash.slice(1));
  for (const field of fields) {
    field.value = selection.get(field.name) ?? "";
    if (field.selectedIndex === -1) field.value = "";
    if (field.value && field.name !== "search") form.querySelector("details").open = true;
  }
  applyFilters();
}

function saveFiltersToUrl() {
  const selection = fields.filter(({ value }) => value).map(({ name, value }) => [name, value]);
  history.replaceState(null, "", `#${new URLSearchParams(selection)}`);
  applyFilters();
}

form.addEventListener("input", saveFiltersToUrl);
form.addEventListener("submit", (event) => event.preventDefault());
form.addEventListener("reset", (event) => {
  event.preventDefault();
  for (const field of fields) field.value = "";
  saveFiltersToUrl();
});
window.addEventListener("hashchange", loadFiltersFromUrl);
form.hidden = false;
loadFiltersFromUrl();
