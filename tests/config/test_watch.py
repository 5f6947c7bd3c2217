import pytest

from gateway.config import load
from gateway.config.watch import Watcher

MAIN = "version: 1\ninclude: [teams/*.yaml]\nupstreams: {push: {provider: onesignal, plan: plan.yaml}}\n"
POLICIES = "policies: {}\n"


@pytest.fixture
def main(tmp_path):
    (tmp_path / "teams").mkdir()
    (tmp_path / "teams/a.yaml").write_text(POLICIES)
    (tmp_path / "plan.yaml").write_text(POLICIES)
    (tmp_path / "sendgate.yaml").write_text(MAIN)
    return tmp_path / "sendgate.yaml"


def watching(main):
    sources = load(main).sources
    return Watcher(lambda: sources)


async def wakes(changes):
    return any([await changes.poll() for _ in range(3)])


@pytest.mark.parametrize("name", ["sendgate.yaml", "plan.yaml", "teams/a.yaml", "teams/new.yaml"])
async def test_saving_any_file_behind_the_config_wakes(main, name):
    changes = watching(main)
    (main.parent / name).write_text("# edited\n")
    assert await wakes(changes)


async def test_removing_an_included_file_wakes(main):
    changes = watching(main)
    (main.parent / "teams/a.yaml").unlink()
    assert await wakes(changes)


async def test_an_editors_rename_over_wakes_each_time(main):
    changes = watching(main)
    for _ in range(2):
        main.with_suffix(".tmp").write_text(MAIN)
        main.with_suffix(".tmp").replace(main)
        assert await wakes(changes)


async def test_a_kubernetes_symlink_swap_wakes(main, tmp_path):
    for version in ("..1", "..2"):
        (tmp_path / version).mkdir()
        (tmp_path / version / main.name).write_text(MAIN)
    (tmp_path / "..data").symlink_to("..1")
    main.unlink()
    main.symlink_to(f"..data/{main.name}")
    changes = watching(main)
    (tmp_path / "..data_tmp").symlink_to("..2")
    (tmp_path / "..data_tmp").replace(tmp_path / "..data")
    assert await wakes(changes)


async def test_repairing_a_file_that_never_loaded_wakes(main):
    changes = watching(main)
    main.write_text(MAIN.replace("plan.yaml", "other.yaml"))
    assert await wakes(changes)
    for text in ("policies: [broken", POLICIES):
        (main.parent / "other.yaml").write_text(text)
        assert await wakes(changes)


async def test_a_burst_of_saves_wakes_once_and_other_files_never(main):
    changes = watching(main)
    for count in range(5):
        main.write_text(MAIN + "\n" * count)
    assert await wakes(changes)
    for name in ("sendgate.db", "sendgate.db-wal", "teams/.a.yaml", "teams/a.test.yaml", "teams/notes.txt"):
        (main.parent / name).write_text("x")
    assert not await wakes(changes)
