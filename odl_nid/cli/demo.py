"""``odl-nid demo``."""

import time
from argparse import Namespace
from itertools import count
from pathlib import Path

from matplotlib.figure import Figure

import odl_nid as nid
from odl_nid._base.files import whole_file
from odl_nid.io.output import check_output


def demo(args: Namespace) -> None:
    names = (Path("demo.png" if k == 1 else f"demo-{k}.png") for k in count(1))
    output = args.output or next(name for name in names if args.overwrite or not name.exists())
    before = check_output(output, (".png",), [], args.overwrite)
    print(
        "The Shepp-Logan phantom, 256² cells, from 180 noisy views. "
        "Parameters come from the data alone."
    )
    print("The first run also compiles the kernels.", flush=True)
    operator, data, truth = nid.phantoms.paper_problem(args.seed)
    images, (across, up) = {"truth": truth}, truth.space.meshgrid
    box = (abs(across) < 0.18) & (abs(up + 0.605) < 0.1)  # The three faint ellipses.
    print(f"{'method':8}{'SNR':>8}{'PSNR':>8}{'SSIM':>8}{'zoomed':>8}{'seconds':>9}")
    for name, method in (("FBP", "fbp"), ("TV", "tv"), ("A-NID", "anid")):
        began = time.perf_counter()
        x = nid.reconstruct(operator, data, method=method).x
        snr, psnr, ssim = (
            score(x, truth) for score in (nid.metrics.snr, nid.metrics.psnr, nid.metrics.ssim)
        )
        faint, seconds = (
            nid.metrics.psnr(x.data[box], truth.data[box], 1.0),
            time.perf_counter() - began,
        )
        print(f"{name:8}{snr:8.2f}{psnr:8.2f}{ssim:8.3f}{faint:8.2f}{seconds:9.1f}", flush=True)
        images[f"{name}, {psnr:.1f} dB; zoomed {faint:.1f}"] = x
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    for (whole, detail), (title, x) in zip(
        figure.subplots(2, 4, height_ratios=[5, 3]).T, images.items()
    ):
        nid.plots.plot_image(x, whole, vmin=0, vmax=0.5).set_title(title)
        nid.plots.plot_image(x, detail, vmin=0.15, vmax=0.35, zoom=(-0.18, 0.18, -0.705, -0.505))
    with whole_file(output, before) as draft:
        figure.savefig(draft, format="png")
    print(f"wrote {output}")
