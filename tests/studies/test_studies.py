import dataclasses

import numpy as np
import pandas as pd
import pytest

import penel
from penel import studies
from penel.studies.__main__ import _main
from penel.studies._tabulate import printed


@pytest.mark.parametrize("name", studies.names())
def test_every_study_runs(name):
    """Two replicates of its first design; the other designs are only generated."""
    study = studies.get(name)
    assert set(printed(name)) <= set(study.designs)
    for label, generate in study.designs.items():
        assert set(printed(name).get(label, ())) <= set(study.methods)
        assert np.isfinite(generate(np.random.default_rng(0)).truth).any()
    first = dict([next(iter(study.designs.items()))])
    result = studies.run(dataclasses.replace(study, designs=first), 2)
    assert result.frame["failed"].sum() == 0 and "2 replicates" in " ".join(str(result).split())
    assert result.frame["printed"].notna().any() == bool(printed(name))
    values = result.frame["value"].drop("Equations", level="measure", errors="ignore")
    assert values.notna().all() or name in ("selective-factors", "selective-noise")  # may keep none


def test_imputation_is_seeded():
    study = studies.get("shi-VIII")
    sample = study.designs["n=200"](np.random.default_rng(0))
    for name in ("mice", "norm"):
        assert study.methods[name](sample).params.equals(study.methods[name](sample).params)


def line(rng):
    x = rng.standard_normal((60, 3))
    return studies.Sample(penel.OLS(2 * x[:, 0] + rng.standard_normal(60), x), [2, 0, 0])


def test_measures_on_a_design_of_ones_own():
    study = studies.Study(
        "mine",
        {"line": line},
        {"Full": {"penalty": None}, "Oracle": studies.oracle},
        ["MRME", "C", "Over-fit"],
    )
    values = studies.run(study, 30).frame["value"]["line"]
    assert values["Full"].tolist() == pytest.approx([100, 0, 1])
    assert values["Oracle", "MRME"] < 60 and values["Oracle", "C"] == 2


def test_failures_are_counted_and_shown():
    def flaky(sample):
        return sample.model.fit(lam=-1 if sample.model.endog[0] > 0 else 0.1)

    result = studies.run(studies.Study("mine", {"line": line}, {"Flaky": flaky}), 20)
    assert 0 < result.frame["failed"].iloc[0] < 20 and "lam=-1" in str(result)


def test_a_run_resumes_from_a_cut_file(tmp_path):
    calls, output = [], tmp_path / "run.jsonl"
    study = studies.Study("mine", {"line": lambda rng: calls.append(1) or line(rng)})
    studies.run(study, 4, output=output)
    output.write_bytes(output.read_bytes()[:-20])
    resumed = studies.run(study, 6, output=output)
    assert len(calls) == 4 + 3
    pd.testing.assert_frame_equal(resumed.frame, studies.run(study, 6).frame)
    with pytest.raises(penel.PenelError, match="not the output of this study"):
        studies.run(study, 6, seed=1, output=output)


def test_replicates_from_an_earlier_release_are_kept_and_pointed_out(tmp_path):
    study, output = studies.Study("mine", {"line": line}), tmp_path / "run.jsonl"
    assert "earlier release" not in str(studies.run(study, 3, output=output))
    output.write_text(output.read_text().replace(', "numbers": 3', ""))
    assert "3 replicates come from an earlier release" in str(studies.run(study, 5, output=output))


def test_dvisits_selects_the_thesis_terms(capsys):
    assert _main(["dvisits"]) == 0
    table = capsys.readouterr().out.split("beside the printed estimates")[1].splitlines()[4:17]
    for row in table:
        cells = row.replace("[", "").replace("]", "").split()[1:9]
        assert [ours == "-" for ours in cells[::2]] == [theirs == "-" for theirs in cells[1::2]], (
            row
        )
    assert len(table) == 13


@pytest.mark.parametrize(
    ("argument", "expected"),
    [("--list", "shi-XIV"), ("veteran", "Table 6.6"), ("wang-xiang-4", "23.517 [23.517]")],
)
def test_command_line(argument, expected, capsys):
    assert _main([argument]) == 0 and expected in capsys.readouterr().out


def test_an_unknown_study(capsys):
    with pytest.raises(SystemExit):
        _main(["dvisit"])
    assert "Did you mean 'dvisits'" in capsys.readouterr().err
