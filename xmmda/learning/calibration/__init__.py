"""The default's statistical model, a part to a file. ``docs/method.md`` has its equations."""
