"""Loaded into daemons through PYTHONPATH. It stalls them at random, which makes rare orders common.

A thread stalls before it touches a file, and the event loop before a task waits. No stall is longer than a
busy machine's, so whatever fails under it can fail without it.
"""

import asyncio
import os
import random
import sys
import threading
import time

_LONGEST_STALL = 0.25
_SHARE_OF_TIME = 0.5
_FILE_EVENTS = frozenset(["open", "os.link", "os.rename", "os.remove", "os.scandir", "os.mkdir", "os.rmdir"])

_dice = random.Random()
# Some daemons are far slower than their peers.
_STRENGTH = float(os.environ["MILLPOND_JITTER"]) * _dice.choice([0.3, 1, 3])
_thread = threading.local()


def _stall(chance):
    if _dice.random() < chance * _STRENGTH and (now := time.monotonic()) > getattr(_thread, "rested_at", 0):
        seconds = _LONGEST_STALL * _dice.random() ** 2
        _thread.rested_at = now + seconds / _SHARE_OF_TIME
        time.sleep(seconds)


def _stalling(function, chance):
    def call(*args, **kwargs):
        _stall(chance)
        return function(*args, **kwargs)

    return call


def _on_event(event, _):
    if event in _FILE_EVENTS and threading.current_thread() is not threading.main_thread():
        _stall(0.04)


sys.addaudithook(_on_event)
os.fsync, os.fdatasync = _stalling(os.fsync, 0.05), _stalling(os.fdatasync, 0.05)
asyncio.wait, asyncio.sleep = _stalling(asyncio.wait, 0.005), _stalling(asyncio.sleep, 0.003)
