"""Find sound devices through `sounddevice`, and say what to do when there is none that will serve."""

from __future__ import annotations

from typing import Any, NamedTuple

from blocks.model import printable

_USUAL_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000)


class Device(NamedTuple):
    """A sound device, as `devices` lists it.

    Attributes
    ----------
    number : int
    name, system : str
        `system` is the driver or server that it belongs to, such as ALSA.
    inputs, outputs : int
        Its channels.
    fs : float
        Its usual sample rate.
    """

    number: int
    name: str
    system: str
    inputs: int
    outputs: int
    fs: float

    @printable
    def __str__(self) -> str:
        channels = f"{self.inputs} in, {self.outputs} out"
        return f"{self.number}: {self.name} ({self.system}), {channels}, {self.fs:g} Hz"


def library() -> Any:
    """The `sounddevice` module."""
    try:
        import sounddevice
    except ImportError:
        raise ImportError(
            "live sound needs the sounddevice package; install bandflow with its extra 'live'"
        ) from None
    except OSError:
        raise ImportError(
            "live sound needs the PortAudio library; on Debian or Ubuntu run 'apt install libportaudio2', "
            "and on Fedora 'dnf install portaudio'"
        ) from None
    except Exception as error:  # the import starts PortAudio, and takes the class of its errors with it
        raise RuntimeError(
            f"PortAudio would not start ({error}); check that the sound server is running"
        ) from None
    return sounddevice


def devices() -> list[Device]:
    """The sound devices of this machine."""
    sounddevice = library()
    systems = [system["name"] for system in sounddevice.query_hostapis()]
    return [
        Device(
            k,
            d["name"],
            systems[d["hostapi"]],
            d["max_input_channels"],
            d["max_output_channels"],
            d["default_samplerate"],
        )
        for k, d in enumerate(sounddevice.query_devices())
    ]


def device(wanted: int | str | None = None, side: str = "input") -> Device:
    """The device that a `Session` would use, whose `fs` is the rate to design a graph for.

    Parameters
    ----------
    wanted : int or str, optional
        Its number, or part of its name. By default, the system's choice.
    side : {"input", "output"}
    """
    if side not in ("input", "output"):
        raise ValueError(f"side must be 'input' or 'output', not {side!r}")
    able = [d for d in devices() if getattr(d, side + "s")]
    if not able:
        raise RuntimeError(f"this machine has no sound {side} device; plug one in, or start PipeWire or JACK")
    if wanted is None:
        default = library().default.device[side]
        return next((d for d in able if d.number == default), able[0])
    found = [d for d in able if str(wanted) in (str(d.number), d.name)]
    found = found or [d for d in able if not str(wanted).isdigit() and str(wanted).lower() in d.name.lower()]
    if len(found) != 1:
        problem = "several" if found else "no"
        raise ValueError(
            f"{problem} {side} devices match {wanted!r}; give the number of one: "
            f"{'; '.join(map(str, found or able))}"
        )
    return found[0]


def require_channels(device: Device, side: str, channels: int) -> None:
    """Refuse more channels than a device has."""
    if channels > (most := getattr(device, side + "s")):
        raise ValueError(
            f"the graph has {channels} {side} channels, but '{device.name}' has {most}; "
            "mix them down, or choose another device"
        )


def rates(device: Device, side: str, channels: int, wanted: float) -> list[float]:
    """Just the `wanted` sample rate if the device takes it, and otherwise the usual ones that it does."""
    sounddevice = library()

    def accepts(rate: float) -> bool:
        check = getattr(sounddevice, f"check_{side}_settings")
        try:
            check(device.number, channels, "float32", samplerate=rate)
        except sounddevice.PortAudioError:
            return False
        return True

    found = [wanted] if accepts(wanted) else [*filter(accepts, sorted({device.fs, *_USUAL_RATES}))]
    if not found:
        raise RuntimeError(f"'{device.name}' cannot be opened; close the program that is using it")
    return found
