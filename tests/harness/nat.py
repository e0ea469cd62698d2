"""A home network behind a router that masquerades."""

from contextlib import ExitStack
from pathlib import Path

from .network import Namespace, link

# The server's address. A test gives it to the namespace that stands for the internet.
PUBLIC = "203.0.113.1"


def home(
    stack: ExitStack, internet: Namespace, number: int, mapping_seconds: int = 60
) -> tuple[Namespace, str]:
    """A phone's namespace and its private address. Outside it is seen as 198.51.`number`.2.

    The router forgets a quiet UDP mapping after `mapping_seconds`, and TCP after twice that.
    """
    router, inside = (stack.enter_context(Namespace.new()) for _ in range(2))
    link(f"wan{number}", internet, f"198.51.{number}.1/24", router, f"198.51.{number}.2/24")
    link("lan", router, f"10.0.{number}.1/24", inside, f"10.0.{number}.2/24")
    router.ip(f"route add default via 198.51.{number}.1")
    inside.ip(f"route add default via 10.0.{number}.1")
    router.forward()
    # Random ports, and silence towards strangers: the strictest kind of NAT.
    router.nft(f"""table ip home {{
        chain out {{
            type nat hook postrouting priority srcnat
            oifname "wan{number}" masquerade fully-random
        }}
        chain in {{ type filter hook input priority filter; iifname "wan{number}" drop; }}
    }}""")
    with router.entered():
        for name, times in {
            "udp_timeout": 1,
            "udp_timeout_stream": 1,
            "tcp_timeout_established": 2,
        }.items():
            setting = Path(f"/proc/sys/net/netfilter/nf_conntrack_{name}")
            setting.write_text(str(times * mapping_seconds))
    return inside, f"10.0.{number}.2"
