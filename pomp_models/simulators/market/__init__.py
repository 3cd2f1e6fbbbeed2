"""The limit-order-book market that Bai and others (2021, 2022) calibrate.

`parameters` lists and checks the parameters, `book` matches orders, `agents` says what each kind
of trader does, `day` wakes them in turn, and `simulator` runs days and shapes the output.
"""
