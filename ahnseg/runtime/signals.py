"""Make a command stop cleanly on Ctrl-C, and when the system tells it to stop."""

import signal
import sys
import threading

# A shell reports a death by signal as this number plus the signal's.
_SIGNAL_STATUS = 128
_RETRY_SECONDS = 0.05


def stop_cleanly_on_signals() -> None:
    """Turn SIGTERM and SIGHUP into an exit, so that they clean up as Ctrl-C does."""
    for number in filter(None, (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP"))):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _: sys.exit(_SIGNAL_STATUS + received))
    sys.unraisablehook = _repeat_lost_signal


def _repeat_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Send a signal again if it arrived in a `__del__`, where Python drops every exception."""
    error = lost.exc_value
    if isinstance(error, KeyboardInterrupt):
        number = int(signal.SIGINT)
    elif isinstance(error, SystemExit) and isinstance(error.code, int):
        number = error.code - _SIGNAL_STATUS
    else:
        sys.__unraisablehook__(lost)
        return
    # Later, because an exception in this hook would be dropped too.
    retry = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [number])
    retry.daemon = True
    retry.start()
