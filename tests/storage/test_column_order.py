from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.storage.run_folder import RunFolder
from rtmeg.storage.tables import read_rows
from rtmeg.stream.block import Result


def test_later_columns_follow_flags_and_users_columns_precede_it(tmp_path):
    folder = RunFolder(tmp_path / "run", SensorArray.create("ab", 100), Config(), {})
    values = {"s": 1, "later": 7, "s_norm": 2, "order": 3, "stable": True}
    folder.write([Result("synchrony", 9, values, 4), Result("feedback", 9, {"value": 1, "mu": 2})])
    folder.flush()
    [row] = read_rows(folder.path / "synchrony.tsv")
    assert " ".join(row) == "sample time s s_norm order stable flags later"
    assert (row["flags"], row["later"]) == ("4", "7")
    assert " ".join(read_rows(folder.path / "feedback.tsv")[0]) == "sample time value mu flags"
