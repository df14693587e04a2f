"""What the corpus runs: the presets, other groups' files and the generated families."""

import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sropinf_torch as sr
from sropinf_torch.experiment.config.cli import Parser, overrides
from sropinf_torch.io.read_options import ReadOptions

from ..process import ROOT
from .families import FAMILIES

HOLDOUT = ("--holdout", "0.3")
_LIST = "--penalty [[1e-12,1e-12],[1e-10,1e-7],[1e-8,1e-8],[1e-6,1e-4],[1e-3,1e-3]]"
_APEBENCH = "--field train --axes trajectory,t,x --length 160 --dt 1"

# The options that the bare command's refusal names, and further runs of a file. Others get the bare command.
_FILE_OPTIONS = {
    "apebench/burgers.npz": [_APEBENCH],
    "apebench/kdv.npz": [_APEBENCH],
    "apebench/ks.npz": [_APEBENCH],
    "burgers.mat": ["", "--rank 10 --penalty 1e-10", f"--rank 10 {_LIST}"],
    "dedalus_tc.h5": ["--field tasks/u"],
    "ks_beating.mat": ["", f"--rank 8 {_LIST}", _LIST],
    "ks_rpo.h5": ["--axes t,x --dt 1.685", "--axes t,x --dt 1.685 --stride -1"],
    "layouts/the_well.hdf5": ["--field t0_fields/tracer", "--field tracer,velocity"],
    "opinf_euler.npy": ["--axes x,t --length 2 --dt 1 --stacked 3"],
    "paraview_csv": ["--field p --dt 1"],
    "wave_atten.nc": ["", "--window 193,"],
    "wildfire.npy": ["--axes x,t --length null --dt 2 --stacked 2"],
    "worm.npy": ["--axes t,x --length null --dt 0.03125"],
}


class Case(NamedTuple):
    name: str
    arguments: tuple[str, ...]  # of the train command


def cases(folder: Path, seeds: range) -> Iterator[Case]:
    """Every case. The generated files are written into `folder`."""
    for config in sorted((ROOT / "configs").glob("*.yaml")):
        yield Case(config.stem, (str(config),))
    if data := os.environ.get("SROPINF_TEST_DATA"):
        yield from _public_files(Path(data).resolve(), folder)
    for index, family in enumerate(FAMILIES):
        for seed in seeds:
            path = folder / f"{family.__name__}_{seed}.npz"
            np.savez(path, **family(np.random.default_rng([index, seed])))
            yield Case(path.stem, (str(path), *HOLDOUT))


def loaded_files(data: Path) -> Iterator[tuple[str, sr.Snapshots]]:
    """Each public file once, read with the fullest of its options that concern only the reading of all of it."""
    parser = Parser("", "")
    parser.add_keys("", ReadOptions, "")
    for path in _records(data):
        name = path.relative_to(data).as_posix()
        flags = max((o for o in _FILE_OPTIONS.get(name, [""]) if not re.search("--(rank|penalty|window)", o)), key=len)
        yield name, sr.load_snapshots(path, quiet=True, **overrides(parser.parse_args(shlex.split(flags))))


def _public_files(data: Path, scratch: Path) -> Iterator[Case]:
    for path in _records(data):
        name = path.relative_to(data).as_posix()
        for options in _FILE_OPTIONS.get(name, [""]):
            label = f"{name} {options}".replace(_LIST, "--penalty LIST").strip()
            yield Case(label, (str(path), *shlex.split(options), *HOLDOUT))
    if (data / "wildfire.npy").exists():
        np.save(scratch / "front.npy", np.load(data / "wildfire.npy").reshape(2, 250, -1)[:, 125:, 100:])
        options = ("--axes", "field,x,t", "--length", "null", "--dt", "2")
        yield Case("wildfire.npy, one front", (str(scratch / "front.npy"), *options, *HOLDOUT))


def _records(folder: Path) -> Iterator[Path]:
    """The data files. A folder of numbered files is one record, unless an index file beside it lists them."""
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            yield from [path] * (path.suffix != ".md")
        elif not all(file.stem[-1].isdigit() for file in path.iterdir()):
            yield from _records(path)
        elif not path.with_suffix(".pvd").exists():
            yield path
