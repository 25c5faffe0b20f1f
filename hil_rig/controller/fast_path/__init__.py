"""The usual exchange in compiled code: an Event with no bids or with three plain columns, and its packed decision.

Each end takes only frames that are laid out just so and hold good values. It leaves every other frame, and so
every refusal and error, to `bridge`.
"""
