"""Files: the time and memory to load large ones, and the results on those that people bring."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import jaxfair as jf
from bench import common
from bench.common import header, in_fresh_process, once, peak_megabytes, row
from jaxfair.cli import run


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


def brought():
    """Files as people bring them, each with its right result or the words of a right refusal."""
    folder = common.SHARED / "inputs" / "brought"
    if not folder.exists():
        raise common.MissingDataError(f"{folder} is not there.")
    header("File", "Flags", "Result")
    for case in json.loads((folder / "expected.json").read_text("utf-8")):
        flags = case.get("args", [])
        paths = [str(folder / flag) if (folder / flag).exists() else flag for flag in flags]
        output, errors = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            status = run(["solve", str(folder / case["file"]), "--json", *paths])
        words = (
            case.get("refused") or case.get("or_refused") if status else case.get("mentions", [])
        )
        is_right = words is not None and all(word in errors.getvalue() for word in words)
        if not status:
            plan = json.loads(output.getvalue())
            is_right &= abs(plan["ucp"] - case.get("ucp", -1)) < 1e-6
            is_right &= list(plan["allocation"]) == case.get("agents", list(plan["allocation"]))
        verdict = ("refused" if status else "read") if is_right else f"WRONG: {errors.getvalue()}"
        row(case["file"], " ".join(flags), verdict)


TABLES = {"files": files, "brought": brought}
