import tempfile

from ahnseg.runtime import compiled


def test_kernels_are_cached_outside_the_install_folder(tmp_path, monkeypatch):
    find = compiled._kernel_folder.__wrapped__
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert find().is_relative_to(tmp_path / "home")
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert find().is_relative_to(tmp_path / "tmp")
