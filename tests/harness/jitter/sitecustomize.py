"""Loaded into daemons through PYTHONPATH. It stalls them at random, which makes rare orders common.

A thread stalls before it touches a file, and the event loop before a task waits. No stall is longer
than a busy machine's, so whatever fails under it can fail without it.
"""

import asyncio
import os
import random
import sys
import threading
import time

_LONGEST_STALL = 0.2
_SHARE_OF_TIME = 0.3
_FILE_EVENTS = frozenset(["open", "os.link", "os.rename", "os.remove", "os.scandir", "os.mkdir", "os.rmdir"])

_dice = random.Random()
_rested_at = 0.0


def _stall(chance):
    global _rested_at
    if _dice.random() < chance and (now := time.monotonic()) > _rested_at:
        seconds = _LONGEST_STALL * _dice.random() ** 2
        _rested_at = now + seconds / _SHARE_OF_TIME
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
os.fsync, os.fdatasync = _stalling(os.fsync, 0.1), _stalling(os.fdatasync, 0.1)
asyncio.wait, asyncio.sleep = _stalling(asyncio.wait, 0.01), _stalling(asyncio.sleep, 0.005)
