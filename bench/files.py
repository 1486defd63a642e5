"""Files: the time and memory to load large ones, and the results on those that people bring."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import jaxfair as jf
from bench import common
from bench.common import header, in_fresh_process, once, peak_megabytes, row
from jaxfair.cli import run

_SITES = [f"Site {number}" for number in range(50)]
_HOURS = np.arange("2010-01-01T00:00", "2020-01-01T00:00", 60, "datetime64[m]")


def _load(path):
    """Runs in a fresh process, so that the peak memory is the reader's."""
    before = peak_megabytes()
    seconds, instance = once(lambda: jf.load(path))
    return seconds, peak_megabytes() - before, instance.weights.sum()


def _write(instance, path):
    """Writes the instance in the format and the layout that the path's name asks for."""
    if path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(["object", "probability", *instance.agents])
        for cells in zip(instance.objects, instance.probs, *instance.weights, strict=True):
            sheet.append(cells)
        book.save(path)
    elif path.stem == "requests":
        lines = (
            f"{agent},{name},{weight:g},{chance}\n"
            for agent, weights in zip(instance.agents, instance.weights, strict=True)
            for name, weight, chance in zip(instance.objects, weights, instance.probs, strict=True)
        )
        path.write_text("agent,object,weight,probability\n" + "".join(lines))
    else:
        jf.save(instance, path)


def files():
    """Loading 100 agents by 1,000 and by 10,000 objects, in each format."""
    header("File", "100 × 1,000 (s)", "(MB)", "100 × 10,000 (s)", "(MB)")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("objects.csv", "requests.csv", "objects.xlsx", "instance.json"):
            cells = []
            for n_objects in (1000, 10_000):
                instance = jf.random_instance(0, 100, n_objects)
                _write(instance, Path(folder, name))
                seconds, megabytes, total = in_fresh_process(_load, str(Path(folder, name)))
                assert total == instance.weights.sum()
                cells += [f"{seconds:.2f}", f"{megabytes:.0f}"]
            row(name, *cells)


def _load_weather(path, unit):
    """Runs in a fresh process. The peak is the whole process's, with JAX imported."""
    weights = io.StringIO("object,Ana\n" + "".join(f"{site},1\n" for site in _SITES))
    seconds, instance = once(lambda: jf.load(weights, scenarios=path, cloud_cover=unit))
    return seconds, peak_megabytes(), instance.quality.shape, instance.quality.mean()


def _write_weather(path, cover, is_long):
    """The long layout is Open-Meteo's for several sites, with their table above."""
    hours = _HOURS.astype(str).tolist()
    with path.open("w", encoding="utf-8") as file:
        if not is_long:
            file.write(",".join(["time", *_SITES]) + "\n")
            rows = zip(hours, cover.tolist(), strict=True)
            file.writelines(f"{hour},{','.join(map(str, cells))}\n" for hour, cells in rows)
            return
        file.write("location_id,name,latitude,longitude\n")
        file.writelines(f"{n},{site},{n},{n}\n" for n, site in enumerate(_SITES))
        file.write("\nlocation_id,time,temperature_2m (°C),cloud_cover\n")
        for n, cells in enumerate(cover.T.tolist()):
            file.writelines(f"{n},{hour},12.5,{c}\n" for hour, c in zip(hours, cells, strict=True))


def weather():
    """Ten years of hourly cloud at 50 sites: in whole percent, and with no two values alike."""
    header("Layout", "Cloud", "File (MB)", "Time (s)", "Peak memory (MB)")
    shares = np.random.default_rng(0).random((len(_HOURS), len(_SITES)))
    covers = {"percent": (100 * shares).astype(int), "fraction": shares.round(9)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "weather.csv")
        for layout in ("wide", "long"):
            for unit, cover in covers.items():
                _write_weather(path, cover, layout == "long")
                seconds, megabytes, shape, mean = in_fresh_process(_load_weather, str(path), unit)
                assert tuple(shape) == cover.shape
                assert np.isclose(mean, 1 - cover.mean() / (100 if unit == "percent" else 1))
                size = f"{path.stat().st_size / 1e6:.0f}"
                row(layout, unit, size, f"{seconds:.1f}", f"{megabytes:.0f}")


def _cases():
    """Each case of each `expected.json`, with its folder."""
    for path in sorted(common.shared("inputs").rglob("expected.json")):
        cases = json.loads(path.read_text("utf-8"))
        if isinstance(cases, dict):  # By file, and with the words of a refusal under "mentions".
            cases = [{"file": name, **case} for name, case in cases.items()]
        yield from ((path.parent, case) for case in cases)


def _is_right(case, status, output, errors):
    if status:
        words = case.get("refused") or case.get("or_refused")
        words = case["mentions"] if words is True else words
        return status == 2 and words is not None and all(word in errors for word in words)
    result = json.loads(output)
    if "refused" in case or not all(word in errors for word in case.get("mentions", [])):
        return False
    if "totals" in case:
        return result["totals"] == case["totals"]
    objects = {*result["unallocated"]}.union(*result["allocation"].values())
    return (
        (case.get("any_ucp") or abs(result["ucp"] - case["ucp"]) < 1e-6)
        and list(result["allocation"]) == case.get("agents", list(result["allocation"]))
        and objects == set(case.get("objects", objects))
    )


def brought():
    """Files as people bring them, each with its right result or the words of a right refusal."""
    header("File", "Flags", "Result")
    for folder, case in _cases():
        flags = case.get("args", [])
        paths = [str(folder / flag) if (folder / flag).exists() else flag for flag in flags]
        output, errors = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            status = run(
                [case.get("command", "solve"), str(folder / case["file"]), "--json", *paths]
            )
        is_right = _is_right(case, status, output.getvalue(), errors.getvalue())
        verdict = ("refused" if status else "read") if is_right else f"WRONG: {errors.getvalue()}"
        row(case["file"], " ".join(flags), verdict)


TABLES = {"files": files, "weather": weather, "brought": brought}
