"""Doubts stand beside the number: in the final table, in result.json and in the Python result."""

import re


def test_the_warnings_of_several_stages_are_joined_and_passed_on(job):
    stages = [f"tests.pipeline.probes:{name}" for name in ("Doubter", "OtherDoubter")]
    differences = [{"name": name, "terms": {name: 2}} for name in ("singlet", "triplet")]
    result, both = job.run(pipeline={"add": stages}, difference=differences), ["It rains.", "It is late."]
    assert [entry.warnings for entry in result.states + result.differences] == [[], both, [], both]
    assert result.gaps[0].warnings == job.result["spin_ladders"][0]["warnings"] == both
    marked = re.findall(r":\d\d  (\w+(?: -> \w+)?) .*see WARNING 1, 2", job.log)
    assert marked == ["triplet", "singlet -> triplet", "triplet"]
    assert "WARNING 2 (triplet): It is late." in job.log
