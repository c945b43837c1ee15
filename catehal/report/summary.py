"""The summary as a user gets it: its sentences now, and the report's tables when asked for."""

from dataclasses import replace
from functools import partial

import pandas as pd

from catehal.report.account import Account
from catehal.report.findings import summarise
from catehal.results.summary import Summary


def summary_with_tables(account: Account) -> Summary:
    return replace(summarise(account), _tables=partial(_report_tables, account))


def _report_tables(account: Account) -> dict[str, pd.DataFrame]:
    from catehal.report.page import report_tables  # it loads matplotlib

    return report_tables(account)
