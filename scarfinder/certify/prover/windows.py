"""Windows of a few neighbouring tensors, and the part of H - E that acts on each.

The local identity of `telescoping` is an equation on each window. This is the prover's counterpart of section
5 of the kernel; it works on the model's own terms, so that a readable proof can name them.
"""

from collections import defaultdict
from collections.abc import Iterator

from scarfinder import kernel
from scarfinder.certify.prover.chain import ChainTensor, ExactChain, contract_tensors
from scarfinder.certify.theorem import get_placement
from scarfinder.exact.extension import Scalar
from scarfinder.exact.linear import ONE, Vector, add_scaled, sum_by_key
from scarfinder.model.operators import Word
from scarfinder.model.terms import Term

_MAX_PRODUCT_ENTRIES = 200_000  # of a window's product; past this, the closed span is the cheaper proof

# Each tensor's name, and its first site modulo the period. The name begins with "|" after a twisted bond.
type Window = tuple[tuple[str, int], ...]
type PositionedTerm = tuple[Term, int]  # a term, and the site of its j within a window


class WindowTooLargeError(Exception):
    """A window, its product or its system of equations exceeds a size limit."""


class Windows:
    """All the windows of `chain`, of the smallest size that contains the support of each term.

    A term's support is its own sites, and the sites that decide whether the constraint lets it act. Each term
    belongs to the window whose first tensor contains the first site of its support.

    Args:
        twisted: Whether a fermion that crosses the ring's boundary bond takes the sign -1.

    Attributes:
        all: The distinct windows. At the right end of an open chain they are cut short.
        size: The number of tensors in a window.
        min_cell_count: The number of cells in the shortest chain of the claim that fits a window.
        tensors: The chain's tensors, by their names in a window.
        margins: For each term's location, how far its support extends to its left and to its right.

    Raises:
        WindowTooLargeError: Here or in any method, if a window or its product is past the limits.
    """

    def __init__(self, chain: ExactChain, twisted: bool = False) -> None:
        self.chain = chain
        self.twisted = twisted
        self.tensors = {
            marker + tensor.name: tensor for tensor in chain.get_tensors(1) for marker in ("", "|")
        }
        self.margins = {term.location: self._compute_margins(term) for term in chain.terms + chain.disorder}
        self._products: dict[tuple[str, ...], Vector] = {}
        self._residuals: dict[Window, Vector] = {}
        self._is_allowed_by_word: dict[Word, bool] = {}
        min_extent = self._compute_min_extent()
        self._set_size(2)
        while any(
            window[-1][0] != "right" and self.count_sites(window[1:]) + 1 < min_extent for window in self.all
        ):
            self._set_size(self.size + 1)
        defect = chain.tail + chain.head
        if chain.phase is not None and defect:  # a window must contain tail + head at each cell offset
            self._set_size(self.size + len(defect + chain.cell) - 2)

    def _set_size(self, size: int) -> None:
        """Set `size`, and recompute `min_cell_count` and `all` for it."""
        if size > kernel.MAX_WINDOW_SIZE:
            raise WindowTooLargeError
        chain = self.chain
        self.size = size
        self.min_cell_count = chain.first_cell_count
        min_ring_size = size + 1 if self.twisted and chain.phase is not None else size
        while chain.is_ring and len(chain.get_tensors(self.min_cell_count)) < min_ring_size:
            self.min_cell_count += chain.cell_count_step
        min_length = chain.get_length(self.min_cell_count)
        self.all: list[Window] = [
            tuple((slot.marker + slot.name, slot.phase) for slot in window)
            for window in kernel.list_windows(chain.kernel_chain, size, min_length, self.twisted)
        ]

    def _find_changed_offsets(self, term: Term) -> set[int]:
        """Return the offsets from j of the sites whose level `term` can change."""
        changed_offsets = set()
        for j in range(len(term.phases)):
            for offsets, elements in self.chain.get_blocks(term, j):
                for bra, ket in elements:
                    changed_offsets |= {
                        offset for index, offset in enumerate(offsets) if bra[index] != ket[index]
                    }
        return changed_offsets

    def _compute_margins(self, term: Term) -> tuple[int, int]:
        """Return how many sites the support of `term` extends beyond it, to the left and to the right."""
        changed_offsets = self._find_changed_offsets(term)
        if not changed_offsets:
            return 0, 0
        constraint_range = self.chain.kernel_chain.max_pattern_length - 1
        left_margin = term.first - (min(changed_offsets) - constraint_range)
        right_margin = max(changed_offsets) + constraint_range - term.last
        return max(0, left_margin), max(0, right_margin)

    def _compute_min_extent(self) -> int:
        """Return the largest site count of a pattern or a support. A boundary vector counts as a site."""
        extents = [len(pattern) for pattern in self.chain.model.forbid]
        for term in self.chain.terms + self.chain.disorder:
            left_margin, right_margin = self.margins[term.location]
            match get_placement(term):
                case "left":
                    extents.append(2 + term.last + right_margin)
                case "right":
                    extents.append(2 + left_margin - term.first)
                case _:
                    extents.append(left_margin + term.width + right_margin)
        return max(extents)

    def get_tensor(self, window: Window, position: int) -> ChainTensor:
        """Return the tensor at the index `position` of `window`."""
        return self.tensors[window[position][0]]

    def count_sites(self, window: Window) -> int:
        """Return the number of sites that `window` spans."""
        return sum(self.tensors[name].site_count for name, _ in window)

    def is_allowed(self, word: Word) -> bool:
        """Return whether `word` has no forbidden pattern inside it. The result is cached."""
        if word not in self._is_allowed_by_word:
            self._is_allowed_by_word[word] = self.chain.is_allowed(word)
        return self._is_allowed_by_word[word]

    def compute_product(self, window: Window) -> Vector:
        """Return the product of the tensors of `window`. The result is cached, so do not modify it."""
        names = tuple(name for name, _ in window)
        if names not in self._products:
            self.chain.deadline.check()
            last_tensor = self.get_tensor(window, -1)
            product = last_tensor.entries
            if len(window) > 1:
                prefix_product = self.compute_product(window[:-1])
                if len(prefix_product) * len(last_tensor.matrices) > _MAX_PRODUCT_ENTRIES:
                    raise WindowTooLargeError
                product = contract_tensors(prefix_product, product)
            self._products[names] = product
        return self._products[names]

    def is_constraint_satisfied(self) -> bool:
        """Return whether the product of each window is zero on all forbidden words."""
        return all(
            self.is_allowed(word) for window in self.all for _, word, _ in self.compute_product(window)
        )

    def get_term_support(self, window: Window, term: Term, j: int) -> range:
        """Return the sites of `window` in the support of `term` at `j`."""
        left_margin, right_margin = self.margins[term.location]
        site_count = self.count_sites(window)
        placement = get_placement(term)
        start = 0 if placement == "left" else max(0, j + term.first - left_margin)
        stop = site_count if placement == "right" else j + term.last + right_margin + 1
        return range(start, min(stop, site_count))

    def iter_terms(self, window: Window, disorder: bool = False) -> Iterator[PositionedTerm]:
        """Yield the terms that belong to `window`: those of the disorder if `disorder`, else all others."""
        model = self.chain.model
        site_count = self.count_sites(window)
        is_left_edge = window[0][0] == "left"
        candidates = [
            (term, j)
            for term in (model.disorder if disorder else model.bulk)
            for j in range(-term.first, site_count - term.last)
        ]
        if window[-1][0] == "right" and not disorder:
            candidates += [(term, site_count - 1) for term in model.right if site_count + term.first > 0]
        owned_sites = range(self.get_tensor(window, 0).site_count)
        for term, j in candidates:
            left_margin, _ = self.margins[term.location]
            support_start = j + term.first - left_margin
            if support_start in owned_sites or (is_left_edge and support_start < 0):
                yield term, j
        if is_left_edge and not disorder:
            yield from ((term, 0) for term in model.left if term.last < site_count)

    def find_twist_site(self, window: Window) -> int:
        """Return the number of sites of `window` before a twisted boundary bond, or 0 if it has none."""
        for index, (name, _) in enumerate(window):
            if name.startswith("|"):
                return self.count_sites(window[:index])
        return 0

    def apply_terms(
        self, terms: list[PositionedTerm], phase: int, tensor: Vector, twist_site: int = 0
    ) -> Vector:
        """Return Π (sum of `terms`) applied to the physical indices of `tensor`.

        Args:
            phase: The first site of `tensor`, modulo the period of H.
            twist_site: The site just after a twisted boundary bond, or 0.
        """
        level_count = self.chain.model.levels
        images: dict[Word, list[tuple[Word, Scalar]]] = {word: [] for _, word, _ in tensor}
        for term, j in terms:
            for offsets, elements in self.chain.get_blocks(term, phase + j):
                self.chain.deadline.check()
                sites = [j + offset for offset in offsets]
                cut = sum(site < twist_site for site in sites)
                elements_by_ket = defaultdict(list)
                for (bra, ket), value in elements.items():
                    is_crossing = cut and self.chain.get_parity(bra[:cut] + ket[:cut])
                    elements_by_ket[ket].append((bra, -value if is_crossing else value))
                for word, word_images in images.items():
                    ket = tuple(word[site] % level_count for site in sites)
                    for bra, value in elements_by_ket.get(ket, ()):
                        indices = list(word)
                        for site, bra_level, ket_level in zip(sites, bra, ket, strict=True):
                            indices[site] += bra_level - ket_level
                        if self.is_allowed(new_word := tuple(indices)):
                            word_images.append((new_word, value))
        return sum_by_key(
            ((row, new_word, column), entry * value)
            for (row, word, column), entry in tensor.items()
            for new_word, value in images[word]
        )

    def _apply_to_product(self, terms: list[PositionedTerm], window: Window) -> Vector:
        """Return Π (sum of `terms`) applied to the product of `window`."""
        _, phase = window[0]
        return self.apply_terms(terms, phase, self.compute_product(window), self.find_twist_site(window))

    def is_annihilated_by_disorder(self) -> bool:
        """Return whether each disorder term annihilates the product of its window."""
        return not any(
            self._apply_to_product([term], window)
            for window in self.all
            for term in self.iter_terms(window, disorder=True)
        )

    def compute_energy_shift(self, window: Window) -> Vector:
        """Return the product of `window` with -(choice's energy) - spacing w d/dw on its first tensor."""
        energy_shift = self.get_tensor(window, 0).energy_shift
        if not energy_shift or len(window) == 1:
            return energy_shift
        return contract_tensors(energy_shift, self.compute_product(window[1:]))

    def get_energy_share(self, window: Window) -> Scalar:
        """Return the part of E that belongs to `window`.

        It is the energy density times the sites of the window's first tensor. The constant part of E is added
        if that tensor is the first of `chain.head + chain.tail`.
        """
        chain = self.chain
        first_tensor = self.get_tensor(window, 0)
        share = chain.energy_density * first_tensor.site_count
        unrepeated_tensors = chain.head + chain.tail
        if unrepeated_tensors and first_tensor is unrepeated_tensors[0]:
            share += chain.energy_constant
        return share

    def compute_local_residual(self, window: Window) -> Vector:
        """Return (the terms of `window` - its share of E) applied to its product. The result is cached."""
        if window not in self._residuals:
            residual = self._apply_to_product(list(self.iter_terms(window)), window)
            add_scaled(residual, ONE, self.compute_energy_shift(window))
            if share := self.get_energy_share(window):
                add_scaled(residual, -share, self.compute_product(window))
            self._residuals[window] = residual
        return self._residuals[window]
