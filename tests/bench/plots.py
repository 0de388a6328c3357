# SPDX-License-Identifier: GPL-2.0
"""The plots, drawn by gnuplot. Each function returns the commands for one."""

import subprocess
from contextlib import suppress

from results import ABSENCES, NAMES, Missing

COLOURS = {"tcp": "#777777", "mptcp": "#d55e00", "quic": "#009e73", "migrate": "#0072b2"}
TITLES = NAMES | {"tcp": "TCP, reconnecting"}
STYLE = """
set terminal svg size 860,360 font "sans-serif,13" background "white"
set border 3
set tics nomirror
set grid ytics linecolor "#dddddd" linetype 1
"""


def plot(layers):
    """Each layer is its points and their style."""
    if not layers:
        raise Missing
    data = ("".join(f"{x:g} {y:g}\n" for x, y in points) + "e\n" for points, _ in layers)
    return "plot " + ", ".join(f"'-' {style}" for _, style in layers) + "\n" + "".join(data)


def side_by_side(settings, panels):
    parts = "".join(f"set title '{title}'\n{commands}unset key\n" for title, commands in panels)
    return f"{settings}\nset multiplot layout 1,2\n{parts}unset multiplot\n"


def first_byte(results):
    def panel(direction):
        layers = []
        for place, name in enumerate(NAMES):
            with suppress(Missing):
                points = [
                    (column + (place - 1.5) / 6, sample)
                    for column, away in enumerate(ABSENCES)
                    for sample in results.handoff(direction, "first byte", name, [away])
                ]
                style = f"pointtype 7 pointsize 0.6 linecolor '{COLOURS[name]}'"
                layers.append((points, f"with points {style} title '{TITLES[name]}'"))
        return direction, plot(layers)

    ticks = ", ".join(f"'{away}' {column}" for column, away in enumerate(ABSENCES))
    settings = f"""
        set xrange [-0.5:3.5]; set xtics ({ticks}); set xlabel 'seconds away'
        set logscale y 2; set yrange [0.4:*]; set ylabel 'round trips to the first new byte'
        set key bottom left reverse Left samplen 1"""
    return side_by_side(settings, map(panel, ["download", "upload"]))


def recovery(results):
    def panel(direction):
        layers = []
        for name in NAMES:
            with suppress(Missing):
                axes = (
                    results.get(direction, f"curve {axis}", name, "2") for axis in ("time", "KiB")
                )
                style = f"with lines linewidth 2 linecolor '{COLOURS[name]}' title '{TITLES[name]}'"
                layers.append((list(zip(*axes, strict=True)), style))
        return direction, plot(layers)

    settings = """
        set xrange [0:1.2]; set xlabel 'seconds after the request to move'
        set yrange [0:1280]; set ytics 256; set ylabel 'KiB delivered'
        set key top left reverse Left samplen 2"""
    return side_by_side(settings, map(panel, ["download", "upload"]))


def tcp_migrate(results):
    def panel(figure):
        def get(metric):
            return results.get("tcp-migrate", metric, "migrate", figure)

        [move] = get("move")
        layers = [
            (
                [
                    (t, offset / 1000)
                    for t, offset in zip(get(f"{kind} time"), get(f"{kind} offset"), strict=True)
                ],
                f"with points pointtype {shape} pointsize 0.6 linecolor '{colour}' title '{title}'",
            )
            for kind, shape, colour, title in [
                ("data", 7, COLOURS["migrate"], "data sent"),
                ("ack", 1, COLOURS["mptcp"], "ACK received"),
            ]
        ]
        return f"as figure {figure}", (
            f"set xrange [{max(move - 5, 0)}:{move + 7}]\n"
            f"set arrow 1 from {move}, graph 0 to {move}, graph 1 nohead dashtype 2\n"
            f"set label 1 'move' at {move}, graph 0.05 offset 0.5,0\n" + plot(layers)
        )

    settings = """
        set xlabel 'seconds'; set ylabel 'sequence number, thousands'
        set key top left reverse Left samplen 1"""
    return side_by_side(settings, map(panel, ["6", "7"]))


PLOTS = {"first-byte": first_byte, "recovery": recovery, "tcp-migrate": tcp_migrate}


def draw(results, directory):
    """Leaves only the plots for which the run has samples."""
    for name, commands in PLOTS.items():
        path = directory / f"{name}.svg"
        path.unlink(missing_ok=True)
        with suppress(Missing):
            script = STYLE + commands(results)
            done = subprocess.run(
                "gnuplot", input=script.encode(), stdout=subprocess.PIPE, check=True
            )
            path.write_bytes(done.stdout)
