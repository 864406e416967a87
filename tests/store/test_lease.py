import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.local import LocalLocation
from bipclust_spark.store import lease
from bipclust_spark.store.lease import Lease

ELSEWHERE = "_bipclust_run_0123456789ab.lease"


@pytest.fixture
def folder(tmp_path):
    return LocalLocation(tmp_path)


def lease_from_elsewhere(folder, age):
    path = folder.path / ELSEWHERE
    path.write_text(json.dumps({"host": "another machine", "witness": "/none"}))
    os.utime(path, (time.time() - age,) * 2)


def test_of_two_runs_that_start_together_exactly_one_goes_ahead(folder):
    start, refused = threading.Barrier(2), threading.Event()

    def run(_):
        start.wait()
        try:
            with Lease(folder).held():
                return "ran" if refused.wait(10) else "ran beside the other"
        except InputError:
            refused.set()
            return "refused"

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(run, range(2))) == ["ran", "refused"]
    assert folder.children() == []


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.1)


def test_a_retry_waits_until_the_lease_of_a_dead_machine_expires(folder, quick):
    lease_from_elsewhere(folder, age=lease.EXPIRE_SECONDS - 1)
    start = time.monotonic()
    with Lease(folder).held():
        assert time.monotonic() - start > 0.9
        assert not (folder / ELSEWHERE).exists()


def test_a_lease_dated_in_the_future_expires_too(folder, quick, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRE_SECONDS", 0.3)
    lease_from_elsewhere(folder, age=-3600)
    with Lease(folder).held():
        assert not (folder / ELSEWHERE).exists()


def test_an_expired_lease_is_taken_with_no_wait(folder, monkeypatch):
    monkeypatch.setattr(lease.time, "sleep", lambda _: pytest.fail("it waited"))
    lease_from_elsewhere(folder, age=lease.EXPIRE_SECONDS + 10)
    with Lease(folder).held():
        assert len(folder.children()) == 1


def test_a_run_on_another_machine_that_renews_its_lease_is_respected(folder, monkeypatch):
    lease_from_elsewhere(folder, age=10)
    monkeypatch.setattr(lease.time, "sleep", lambda _: lease_from_elsewhere(folder, age=0))
    with pytest.raises(InputError, match="Another run is writing"), Lease(folder).held():
        pass
    assert [entry.location.name for entry in folder.children()] == [ELSEWHERE]


def test_the_wait_ends_when_the_other_run_does(folder, monkeypatch):
    lease_from_elsewhere(folder, age=0)
    sleeps = []
    monkeypatch.setattr(lease.time, "sleep", lambda _: sleeps.append((folder / ELSEWHERE).delete()))
    with Lease(folder).held():
        assert 0 < len(sleeps) < 3


def test_a_lease_is_renewed_while_it_is_held(folder, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.01)
    with Lease(folder).held():
        [file] = folder.path.iterdir()
        os.utime(file, (0, 0))
        deadline = time.time() + 10
        while file.stat().st_mtime == 0 and time.time() < deadline:
            time.sleep(0.01)
        assert file.stat().st_mtime > 0


def test_a_run_that_was_taken_for_dead_may_not_publish(folder):
    stalled = Lease(folder)
    with stalled.held():
        folder.children()[0].location.delete()
        with pytest.raises(InputError, match="taken over"):
            stalled.confirm()
