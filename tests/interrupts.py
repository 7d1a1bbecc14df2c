"""Ctrl-C in the middle of sampling."""

from panelbayes.inference import workers


def interrupt_at(segment, monkeypatch):
    """Interrupt that segment of a chain, counted from 1. Returns a list with an entry for each one begun."""
    advance, calls = workers.advance, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == segment:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(workers, "advance", interrupted)
    return calls
