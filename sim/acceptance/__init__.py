"""Judging traces against what their scenarios expect.

accept.py            `accept`: every scenario in every case
evaluate.py          one such run, for the method `spec`
expectations.py      `judge`: the checks that `expect` asks for
stability_checks.py  the checks that every run gets
verdict.py           the result of one run
results.py           the results of all
junit.py             those as JUnit XML
"""
