from pathlib import Path

TESTS = Path(__file__).parent
ROOT = TESTS.parent
MEASURED = TESTS / "measured"
PROBLEMS = ROOT / "experiments" / "problems"
