"""Runs the real binary, and phones to talk to it. The system tests and the benchmarks share it."""

from .baresip import Baresip
from .browser import Browser
from .certificates import Authority
from .message import Message
from .network import Namespace, isolate, link
from .phone import Dialog, Phone, connect_call, whole_call
from .process import DOMAIN, PASSWORD, Process, wait_until
from .server import Server, binary
from .sipp import Sipp, Statistics

__all__ = [
    "DOMAIN",
    "PASSWORD",
    "Authority",
    "Baresip",
    "Browser",
    "Dialog",
    "Message",
    "Namespace",
    "Phone",
    "Process",
    "Server",
    "Sipp",
    "Statistics",
    "binary",
    "connect_call",
    "isolate",
    "link",
    "wait_until",
    "whole_call",
]
