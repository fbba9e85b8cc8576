from fpcg_ml.studies import beat_checks


def test_the_irregular_part_warns_of_each_arrhythmia_and_not_of_the_regular_rhythm(real_data):
    regular, *irregular = beat_checks.run(["irregular"], root=str(real_data)).tables["irregular"]
    assert (regular["case"], regular["irregular_rhythm"]) == ("regular", 0)
    assert min(row["irregular_rhythm"] for row in irregular) >= 5
    assert min(row["F1 %"] for row in irregular) > 96
