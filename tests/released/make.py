"""Write a release's files into the folder named after its commit.

Run ``python make.py COMMIT [PART ...]`` with that commit installed, never a later one.
"""

import inspect
import json
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import odl
from helpers import PENALTIES, ct_problem, least_squares, projections, square, write_exchange
from odl.applications import tomo
from scipy import ndimage

import odl_nid as nid
from odl_nid.cli.arguments import build_parser
from odl_nid.cli.main import main
from odl_nid.volumes.store import Store


def parameters(thing):
    with suppress(TypeError, ValueError):
        return [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(thing).parameters.values()
            if not each.name.startswith("_")
        ]


def surface():
    names = {name: getattr(nid, name) for name in nid.__all__}
    for module in ("metrics", "phantoms", "plots", "effects", "noise"):
        if module not in names:
            continue
        home = names[module]
        names |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    classes = {name: each for name, each in names.items() if inspect.isclass(each)}
    for name, kind in classes.items():
        for base in (each for each in kind.__mro__ if each.__module__.startswith("odl_nid")):
            names |= {f"{name}.{key}": getattr(kind, key) for key in vars(base) if key[0] != "_"}
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        "names": {name: parameters(each) for name, each in names.items()},
        "modules": {name: each.__module__ for name, each in classes.items()},
        "flags": {
            command: {
                flag: list(action.choices or ())
                for action in parser._actions
                for flag in action.option_strings
            }
            for command, parser in commands.items()
        },
    }


def half_finished(scan, output, flags):
    save, saved = Store.save, []

    def failing(self, slab, solved):
        if saved:
            raise KeyboardInterrupt
        saved.append(save(self, slab, solved))

    with patch.object(Store, "save", failing):
        main(["reconstruct", scan, "-o", output, *flags])
    Path(f"{output}.partial/lock").unlink(missing_ok=True)
    Path(f"{output}.json").unlink()


def names():
    Path("surface.json").write_text(json.dumps(surface(), separators=(",", ":")) + "\n")


def runs():
    attenuation, degrees = projections(views=12, rows=32, columns=16, center=7.9, noise=0.03)
    if not Path("../scan.h5").exists():
        write_exchange("../scan.h5", attenuation, degrees)
    half_finished("../scan.h5", "half.npy", ["--memory", "1.7M"])
    main(["reconstruct", "../scan.h5", "-o", "whole.h5", "--memory", "1.7M"])
    record = json.loads(Path("whole.h5.json").read_text())
    record["input"]["path"], record["output"] = "scan.h5", "whole.h5"
    if "command" in record:
        record["command"] = record["command"].replace(f"{Path.cwd()}/", "").replace("../", "")
    Path("whole.h5.json").write_text(json.dumps(record, indent=2) + "\n")


def repaired_run():
    """A run whose slabs were made from mended samples, and its result."""
    attenuation, degrees = projections(views=30, rows=32, columns=24, center=11.9, noise=0.01)
    attenuation[:, :, 15] += 0.15
    attenuation[7, :, 9] -= 1.5
    write_exchange("faulty.h5", attenuation, degrees)
    half_finished("faulty.h5", "repaired.npy", ["--memory", "3.6M", "--method", "tv"])
    main(["reconstruct", "faulty.h5", "-o", "mended.npy", "--memory", "3.6M", "--method", "tv"])
    Path("mended.npy.json").unlink()


def misread_run():
    """A run that took bright fringes for air, and missed a stuck pixel under a changing flux."""
    attenuation, degrees = projections(views=24, rows=24, columns=24, center=11.7, noise=0.003)
    attenuation = np.pad(attenuation, [(0, 0), (0, 0), (10, 10)])
    attenuation += np.sqrt(np.maximum(1 - ((np.arange(44) - 21.7) / 12) ** 2, 0))
    attenuation[..., 1:-1] -= 0.8 * np.diff(attenuation, 2)
    attenuation += np.random.default_rng(0).normal(0, 0.05, (24, 1, 1))
    attenuation[:, 3, 18] = 0.2
    write_exchange("misread.h5", attenuation, degrees)
    half_finished("misread.h5", "misread.npy", ["--memory", "4.8M", "--method", "tv"])


def fitted_run():
    """A run with shifts, a flux that was read off the air and rings, and its pickled effects."""
    rng = np.random.default_rng(0)
    attenuation, degrees = projections(views=48, rows=24, columns=32, center=15.2, noise=0.004)
    attenuation = np.pad(attenuation, [(0, 0), (0, 0), (4, 4)])
    for view, shift in zip(attenuation, rng.normal(0, 0.7, 48)):
        view[:] = ndimage.shift(view, (0, shift), mode="nearest")
    attenuation += rng.normal(0, 0.03, (48, 1, 1))
    attenuation[:, :, 27] += 0.08
    write_exchange("shaken.h5", attenuation, degrees)
    flags = ["--memory", "9M", "--method", "tv"]
    half_finished("shaken.h5", "shaken.npy", flags)
    main(["reconstruct", "shaken.h5", "-o", "steadied.npy", *flags])
    Path("steadied.npy.json").unlink()
    with patch.object(Path, "absolute", as_given), patch.object(Path, "resolve", as_given):
        scan = nid.load_scan("shaken.h5", rows=slice(11, 13))
    result = nid.reconstruct(scan, method="fbp", effects="rings,shifts,response,flux")
    Path("effects.pickle").write_bytes(pickle.dumps((scan, result.effects, scan.image(result.x))))


def adapted_run():
    """A pipeline with an adapted series, a run that follows it, and that series on its own."""
    attenuation, degrees = projections(views=48, rows=24, columns=32, center=15.2, noise=0.05)
    attenuation[:, :, 21] += 0.1
    write_exchange("noisy.h5", attenuation, degrees)
    main(["plan", "noisy.h5", "-o", "pipeline.json", "--method", "adapted"])
    flags = ["--memory", "2.7M", "--pipeline", "pipeline.json"]
    half_finished("noisy.h5", "adapted.npy", flags)
    main(["reconstruct", "noisy.h5", "-o", "followed.npy", *flags])
    Path("followed.npy.json").unlink()
    with patch.object(Path, "absolute", as_given), patch.object(Path, "resolve", as_given):
        scan = nid.load_scan("noisy.h5")
        board = nid.load_scan("noisy.h5", laminography=10, bin=2)
    result = nid.reconstruct(scan, pipeline="pipeline.json")
    result.schedule.save("series.npz")
    kept = result.pipeline, result.schedule, use(result.schedule.at(1)), board, board.sinogram
    Path("adapted.pickle").write_bytes(pickle.dumps(kept))


def checkpoint():
    operator, data, _ = ct_problem(12, 10, dtype="float64")
    objective = least_squares(operator, data) + nid.TotalVariation(operator.domain, 1e-3)
    solver = nid.LBFGSSolver(objective, (0, None))
    solver.solve(max_iter=6, checkpoint="checkpoint.npz")
    np.save("after_12_steps.npy", solver.solve(max_iter=12).x.data)


def bank():
    from odl_nid.functionals.trained import write_bank

    write_bank("bank.json", np.random.default_rng(0).normal(size=(3, 3, 3)), np.arange(1, 4) / 4)


def operators():
    """Return one of each operator and functional that the installed release has."""
    A, g, truth = ct_problem(12, 10)
    space, cube = A.domain, odl.uniform_discr([-1] * 3, [1] * 3, [6] * 3, dtype="float32")
    turn, panel = odl.uniform_partition(0, 6, 5), odl.uniform_partition([-2] * 2, [2] * 2, [7, 6])
    tv, edges = nid.TotalVariation(space, 1e-3), nid.NID(space, PENALTIES, 1e-3, 0.1)
    found = {
        "objective": least_squares(A, g) + tv + edges,
        "tabled": nid.NID(square(64), nid.PeronaMalik(2.0), stencil="symmetric"),
        "adaptive": nid.AdaptiveNID(tv, edges, omega=0.5),
        "guided": nid.GuidedTV(space, truth, threshold=0.5),
        "levels": nid.MaterialLevels(space, [0, 0.5, 1]),
        "gradient": nid.SmoothedGradient(space, 0.1),
        "blur": nid.Blur(space, np.ones((3, 2))),
        "wide blur": nid.Blur(space, np.ones((5, 5)), boundary="reflect"),
        "back projection": A.adjoint,
        "chosen": nid.reconstruct(A, g, method="guided").objective,
    }
    beams = {
        "parallel": (space, A.geometry),
        "stack": (cube, tomo.Parallel3dAxisGeometry(turn, panel)),
        "cone": (cube, tomo.ConeBeamGeometry(turn, panel, 8, 2)),
    }
    found |= {name: nid.ray_transform(*each) for name, each in beams.items()}
    if hasattr(nid, "FilterBank"):
        found |= {f"fast {k}": nid.ray_transform(*each, model="fast") for k, each in beams.items()}
        found["bank"] = nid.FilterBank.trained(space, 0.1)
        found["own bank"] = nid.FilterBank(space, [[[1, -1]]], nid.Huber(0.2))
        found["robust"] = nid.RobustFit(A.range, g, nid.Huber(0.1)) * A
        found["proximal"] = nid.TotalVariation(space, 1.0, 1e-10).proximal(0.01)
        found["hessian"] = tv.gradient.derivative(truth)
    if hasattr(nid, "LearnedSchedule"):
        found["learned"] = nid.LearnedSchedule(cube, 0.1).at(1)
    return found


def series():
    """A series file and a pickled schedule, with the value that one of its steps gives."""
    from odl_nid.functionals.series import shipped_series, write_series

    own = shipped_series("volume")
    write_series("series.npz", type(own)(*(each[:2] for each in own)))
    cube = odl.uniform_discr([0] * 3, [8] * 3, [8] * 3)
    schedule = nid.LearnedSchedule(cube, 0.1, path="series.npz")
    Path("schedule.pickle").write_bytes(pickle.dumps((schedule, use(schedule.at(1)))))


def use(operator):
    """Return what an operator and its adjoint or gradient give for a fixed image."""
    values = np.random.default_rng(0).random(operator.domain.shape)
    x = operator.domain.element(values.astype(operator.domain.dtype))
    if isinstance(operator, odl.functionals.Functional):
        return np.append(operator.gradient(x).data.ravel()[:200], operator(x))
    return (operator.adjoint(operator(x)) if operator.is_linear else operator(x)).data


def as_given(path):
    """Keep the paths in a pickled scan relative, so that it loads in any checkout."""
    return path


def pickles():
    used = {name: (each, use(each)) for name, each in operators().items()}
    A, g, _ = ct_problem(12, 10)
    solver = nid.LBFGSSolver(least_squares(A, g) + nid.TotalVariation(A.domain, 1e-3), (0, None))
    with patch.object(Path, "absolute", as_given), patch.object(Path, "resolve", as_given):
        scan = nid.load_scan("../scan.h5", rows=slice(10, 12))
    others = {
        "solver": (solver, solver.solve(max_iter=5)),
        "result": nid.reconstruct(A, g, materials=3, beam_hardening=nid.BeamHardening(0, 1, 0.1)),
        "hardening": nid.BeamHardening(0.01, 0.9, 0.2),
        "scan": (scan, scan.sinogram),
    }
    Path("used.pickle").write_bytes(pickle.dumps((used, others)))


if __name__ == "__main__":
    os.chdir(Path(__file__).parent / sys.argv[1])
    for part in sys.argv[2:] or ("names", "runs", "repaired_run", "checkpoint", "bank", "pickles"):
        globals()[part]()
