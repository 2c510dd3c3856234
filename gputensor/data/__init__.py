"""Real data that ship with the package. README.md beside this file gives their sources."""

from pathlib import Path

GROCERY_SALES = Path(__file__).with_name("grocery_sales.csv.gz")
GROCERY_CREDIT = "The Complete Journey, by 84.51°"
