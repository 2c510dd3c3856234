"""Real data that ship with the package. README.md beside this file gives their sources."""

from pathlib import Path

GROCERY_SALES = Path(__file__).with_name("grocery_sales.csv.gz")
GROCERY_CREDIT = "The Complete Journey, by 84.51°"
ADDRESS_WORDS = Path(__file__).with_name("address_words.csv.gz")
WORDS_CREDIT = "The American Presidency Project"
DEPARTURES = Path(__file__).with_name("departures.csv.gz")
LATE_DEPARTURES = Path(__file__).with_name("late_departures.csv.gz")
CANCELLATIONS = Path(__file__).with_name("cancellations.csv.gz")
FLIGHTS_CREDIT = "US Bureau of Transportation Statistics, through nycflights13"
