"""Write the files beside this one. Run it with commit 68ae173 installed, never a later one."""

import inspect
import json
import os
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from helpers import ct_problem, least_squares, projections, write_exchange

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
    for module in ("metrics", "phantoms", "plots"):
        home = names.pop(module)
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
        if len(saved) == 2:
            raise KeyboardInterrupt
        saved.append(save(self, slab, solved))

    with patch.object(Store, "save", failing):
        main(["reconstruct", scan, "-o", output, "--memory", "3.6M", *flags])
    Path(f"{output}.partial/lock").unlink(missing_ok=True)
    Path(f"{output}.json").unlink()


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    Path("surface.json").write_text(json.dumps(surface(), separators=(",", ":")) + "\n")
    attenuation, degrees = projections(views=12, rows=32, columns=16, center=7.9, noise=0.03)
    write_exchange("scan.h5", attenuation, degrees)
    half_finished("scan.h5", "half.npy", [])
    main(["reconstruct", "scan.h5", "-o", "whole.h5", "--memory", "3.6M"])
    record = json.loads(Path("whole.h5.json").read_text())
    record["input"]["path"], record["output"] = "scan.h5", "whole.h5"
    Path("whole.h5.json").write_text(json.dumps(record, indent=2) + "\n")
    operator, data, _ = ct_problem(12, 10, dtype="float64")
    objective = least_squares(operator, data) + nid.TotalVariation(operator.domain, 1e-3)
    solver = nid.LBFGSSolver(objective, (0, None))
    solver.solve(max_iter=6, checkpoint="checkpoint.npz")
    np.save("after_12_steps.npy", solver.solve(max_iter=12).x.data)
