"""A real softphone that plays a tone and records what it hears."""

import math
import struct
import wave
from collections.abc import Sequence
from pathlib import Path

from .process import DOMAIN, PASSWORD, Process, host_port, wait_until

SAMPLE_RATE = 8000
WAV_HEADER = 44
LIFETIME = 60


def share_of_tone(samples: Sequence[int], pitch: int) -> float:
    """The part of the sound's energy that lies at `pitch`, by Goertzel's algorithm."""
    factor = 2 * math.cos(2 * math.pi * pitch / SAMPLE_RATE)
    last = before = 0.0
    for sample in samples:
        last, before = sample + factor * last - before, last
    power = last * last + before * before - factor * last * before
    return 2 * power / (len(samples) * sum(sample * sample for sample in samples) or 1)


class Baresip(Process):
    """Registers through `proxy` and answers every call. With `dial` it also makes one.

    It takes `port` and, for TLS, the next. `settings` are further lines of its configuration, and
    `account` further parameters of its account.
    """

    def __init__(
        self,
        folder: Path,
        user: str,
        proxy: str | None = "sip:127.0.0.1:5060",
        *,
        port: int,
        pitch: int,
        dial: str | None = None,
        host: str = "127.0.0.1",
        domain: str = DOMAIN,
        password: str = PASSWORD,
        settings: Sequence[str] = (),
        account: str = "",
    ) -> None:
        self.pitch = pitch
        self.home = folder.resolve() / f"baresip-{user}-{port}"
        self.home.mkdir()
        self._write_tone()
        lines = [
            "module_path /usr/lib/baresip/modules",
            *(f"module {name}.so" for name in ("aubridge", "aufile", "g711", "sndfile")),
            *settings,
            "module_app account.so",
            "module_app menu.so",
            f"net_interface {host}",
            f"sip_listen {host_port(host, port)}",
            f"audio_source aufile,{self.home}/voice.wav",
            "audio_player aubridge,ear",
            "audio_alert aubridge,bell",
            f"snd_path {self.home}",
        ]
        (self.home / "config").write_text("\n".join(lines) + "\n")
        account += f';outbound="{proxy}"' if proxy else ""
        line = f"<sip:{user}@{domain}>;answermode=auto;auth_pass={password}{account}\n"
        (self.home / "accounts").write_text(line)
        command = ["stdbuf", "-oL", "baresip", "-6" if ":" in host else "-4"]
        command += ["-f", str(self.home), "-t", str(LIFETIME)]
        command += ["-e", f"/dial {dial}"] if dial else []
        super().__init__(command, self.home / "log")

    def wait_registered(self) -> None:
        self.wait_for_log(r"200 OK.*\[\d+ binding")

    def wait_to_hear(self, other: "Baresip") -> None:
        """Waits for half a second of the other's tone."""
        block = SAMPLE_RATE // 10

        def heard() -> bool:
            sound = b"".join(file.read_bytes()[WAV_HEADER:] for file in self.home.glob("*dec.wav"))
            starts = range(0, len(sound) - 2 * block, 2 * block)
            blocks = (struct.unpack_from(f"<{block}h", sound, start) for start in starts)
            return sum(share_of_tone(samples, other.pitch) > 0.5 for samples in blocks) >= 5

        try:
            wait_until(heard, f"a tone of {other.pitch} Hz")
        except TimeoutError as error:
            raise TimeoutError(f"{error}:\n{self.log()}\n{other.log()}") from None

    def _write_tone(self) -> None:
        step = 2 * math.pi * self.pitch / SAMPLE_RATE
        samples = [round(10_000 * math.sin(step * at)) for at in range(SAMPLE_RATE)]
        with wave.open(str(self.home / "voice.wav"), "wb") as file:
            file.setnchannels(1)
            file.setsampwidth(2)
            file.setframerate(SAMPLE_RATE)
            file.writeframes(struct.pack(f"<{SAMPLE_RATE}h", *samples) * LIFETIME)
