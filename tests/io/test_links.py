"""HDF5's links and virtual datasets, which are followed inside a file's own folder and nowhere else."""

import h5py
import numpy as np
import pytest

import sropinf_torch as sr


def save(path, **items):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, item in items.items():
            if isinstance(item, h5py.VirtualLayout):
                file.create_virtual_dataset(name, item)
            else:
                file[name] = item
    return path


def halves(*files, name="u"):
    layout = h5py.VirtualLayout((12, 32), float)
    for i, file in enumerate(files):
        layout[:, 16 * i : 16 * i + 16] = h5py.VirtualSource(str(file), name, (12, 16))
    return layout


def test_a_link_inside_the_file_is_a_second_name_and_no_second_field(tmp_path, wave):
    links = {"x": h5py.SoftLink("/mesh/nodes"), "latest": h5py.SoftLink("/out"), "out/up": h5py.SoftLink("/")}
    path = save(tmp_path / "a.h5", **{"out/u": wave.u, "mesh/nodes": wave.x}, t=wave.t, **links)
    for field in (None, "u", "latest/u"):
        wave.check(sr.load_snapshots(path, field=field))


@pytest.mark.parametrize("lazy", [False, True])
def test_links_and_virtual_datasets_are_followed_inside_the_folder(lazy, tmp_path, wave, monkeypatch):
    for i in range(2):
        save(tmp_path / f"run/parts/p{i}.h5", u=wave.u[:, 16 * i : 16 * i + 16], x=wave.x)
    x = h5py.ExternalLink("parts/p0.h5", "x")
    save(tmp_path / "run/a.h5", u=halves("parts/p0.h5", "parts/p1.h5"), x=x, t=wave.t)
    save(tmp_path / "run/b.h5", u=h5py.ExternalLink("a.h5", "u"), x=x, t=wave.t)
    save(tmp_path / "run/c.h5", u=halves(".", ".", name="half"), half=wave.u[:, :16], x=x, t=wave.t)
    monkeypatch.chdir(tmp_path)
    for name in ("run/a.h5", "run/b.h5"):
        wave.check(sr.load_snapshots(name, lazy=lazy))
    np.testing.assert_array_equal(sr.load_snapshots("run/c.h5", lazy=lazy).u[0], np.tile(wave.u[:, :16], 2))


def test_a_linked_dataset_brings_its_own_scales(tmp_path, wave):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update(wave.arrays)
        for dim, name in zip(file["u"].dims, "tx", strict=True):
            file[name].make_scale()
            dim.attach_scale(file[name])
    wave.check(sr.load_snapshots(save(tmp_path / "a.h5", u=h5py.ExternalLink("data.h5", "u"), t=2 * wave.t)))


def test_what_leads_out_of_the_folder_or_nowhere_is_refused(tmp_path, wave, refusal):
    outside = save(tmp_path / "other.h5", u=wave.u[:, :16])
    save(tmp_path / "run/relay.h5", u=h5py.ExternalLink("../other.h5", "u"))
    save(tmp_path / "run/short.h5", u=wave.u[:5, :16])
    (tmp_path / "run/symlink.h5").symlink_to(outside)
    for u, words in [
        (h5py.ExternalLink(str(outside), "u"), "outside this file's folder"),
        (h5py.ExternalLink("symlink.h5", "u"), "outside this file's folder"),
        (h5py.SoftLink("/relay/u"), "outside this file's folder"),
        (halves("../other.h5", outside), "outside this file's folder"),
        (halves("relay.h5", "relay.h5"), "outside this file's folder"),
        (halves("lost.h5", "lost.h5"), "lost.h5, which is absent"),
        (halves("short.h5", "short.h5"), "more values than short.h5"),
        (halves("short.h5", name="v"), "v, which is not in short.h5"),
        (h5py.SoftLink("/u"), "circle"),
    ]:
        path = save(tmp_path / "run/a.h5", u=u, x=wave.x, t=wave.t, relay=h5py.ExternalLink("relay.h5", "/"))
        assert words in refusal(path, field="u")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("u", data=wave.u, external=str(tmp_path / "raw.bin"))
    assert "raw bytes in another file" in refusal(tmp_path / "b.h5", field="u")


def test_a_part_of_a_virtual_dataset_with_no_source_is_reported(tmp_path, wave):
    save(tmp_path / "p0.h5", u=wave.u[:, :16])
    with pytest.warns(sr.ReliabilityWarning, match="192 of its values come from no file"):
        sr.load_snapshots(save(tmp_path / "a.h5", u=halves("p0.h5"), x=wave.x, t=wave.t))
