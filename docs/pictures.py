"""Draw the docs' pictures again: `python docs/pictures.py`. It needs the extra `test`, and chromium on the path."""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from dpdncv_cli.cli.main import run

HERE = Path(__file__).resolve().parent
WIDTH = 1200  # pixels, which with 256 colours keeps each file small


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), sync_playwright() as playwright:
        cars = ["fit", str(HERE.parent / "sample_data" / "cars.csv"), "--y", "mpg", "--id", "car"]
        assert run([*cars, "--curve", "weight,year", "--plot", "curves.png", "--report", "report.html"]) == 0
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 2000}, device_scale_factor=2)
        page.goto(Path("report.html").resolve().as_uri())
        height = page.evaluate(
            "document.querySelector('#effects .pictures figure').getBoundingClientRect().bottom + 16"
        )
        page.screenshot(path="report.png", clip={"x": 0, "y": 0, "width": 1000, "height": height})
        for name in ("curves.png", "report.png"):
            image = Image.open(name).convert("RGB")
            image.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
            image.quantize(256, Image.Quantize.MAXCOVERAGE).save(HERE / name, optimize=True)


if __name__ == "__main__":
    main()
