"""Reads one JSON body from each line, and prints the payments in it as a Python backend would see them."""

import json
import sys
from decimal import Decimal


def each(value):
    return value if isinstance(value, list) else [] if value is None else [value]


def plain(amount):
    return format(Decimal(str(amount)), "f")


for line in sys.stdin.buffer:
    try:
        body = json.loads(line)
        payments = [body, *(body.get("transfers") or [])]
        amounts = [plain(amount) for payment in payments for amount in each(payment.get("amount"))]
        to = [str(name) for payment in payments for name in each(payment.get("to"))]
        print(json.dumps({"amounts": amounts, "to": to, "token": body.get("token")}))
    except (ValueError, ArithmeticError, AttributeError, TypeError):
        print("null")
