from rtmeg.analyses.dipole import DIPOLE
from rtmeg.config.model import Config
from rtmeg.folder.run_folder import RunFolder
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Result
from rtmeg.text.tables import read_rows


def test_later_columns_follow_flags_and_users_columns_precede_it(tmp_path):
    config = Config(dipole={}, feedback={"channels": ["a"], "band": [8, 12]})
    folder = RunFolder(tmp_path / "run", SensorArray.create("ab", 100), config, {})
    values = dict.fromkeys(DIPOLE.order()[2:], 1.0) | {"chi2": 7}
    del values["flags"]
    folder.write([Result("dipole", 9, values, 4), Result("feedback", 9, {"value": 1, "mu": 2})])
    folder.flush()
    [row] = read_rows(folder.path / "dipoles.tsv")
    assert " ".join(row) == (
        "sample time x y z qx qy qz gof volume share flags chi2 dof "
        "conf_depth conf_long conf_trans conf_qlong conf_qtrans"
    )
    assert (row["flags"], row["chi2"]) == ("4", "7")
    assert " ".join(read_rows(folder.path / "feedback.tsv")[0]) == "sample time value mu flags"
