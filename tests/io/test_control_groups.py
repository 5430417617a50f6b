"""The default memory limit follows the control group that a batch job or container lies in."""

import pytest

from dkmeans.io.resources import control_group_limits

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {f"job/{V2}": "700", f"job/step/{V2}": "max", f"other/{V2}": "1"}, [700]),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job:1\n0::/",
            {f"memory/slurm/job:1/{V1}": "900", f"memory/slurm/{V1}": "800", f"memory/other/{V1}": "1"},
            [900, 800],
        ),
        ("3:cpu,memory:/job", {f"cpu,memory/job/{V1}": "600"}, [600]),
        ("4:memory:/docker/abc", {f"memory/{V1}": "500"}, [500]),
        (None, {V2: "1"}, []),
    ],
    ids=["version 2", "version 1", "mounted together", "its own group as the root", "no groups"],
)
def test_the_limits_of_a_nested_group_are_found(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert control_group_limits(tmp_path) == expected
