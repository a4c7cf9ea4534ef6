"""The commands give what outputs.json records."""

import pytest
from record_outputs import DETERMINISTIC_COMMANDS, find_differences, load_record, run_command


@pytest.mark.slow
@pytest.mark.parametrize("command", DETERMINISTIC_COMMANDS)
def test_output_matches_the_record(command):
    assert list(find_differences(load_record()[command], run_command(command))) == []


@pytest.mark.parametrize("actual", [{"levels": [1.0, 2.1]}, {"levels": [1.0]}, {}])
def test_a_changed_or_missing_value_is_a_difference(actual):
    assert len(list(find_differences({"levels": [1.0, 2.0]}, actual))) == 1
