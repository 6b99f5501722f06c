"""`lsr doctor`."""

import logging
import sys
import textwrap
from collections.abc import Iterable
from functools import partial

import click

from lsr_torch.cli.options import compute_options
from lsr_torch.doctor.findings import Finding, attempt, failure_from
from lsr_torch.doctor.versions import versions
from lsr_torch.errors import UsageError

_INDENT = " " * 8


def _section(title: str, lines: Iterable[str]) -> None:
    click.echo(title)
    for line in lines:
        click.echo(f"  {line}")
    click.echo()


def _show(name: str, finding: Finding) -> None:
    click.echo(f"  {finding.status:<6}{name}: {textwrap.indent(finding.detail, _INDENT).lstrip()}")
    if finding.fix:
        click.echo(f"{_INDENT}Fix: {finding.fix}")


def _examine(device: str) -> dict[str, Finding]:
    """Print each finding as it comes, so that a crash in native code still shows how far things got."""
    findings = {}
    try:
        from lsr_torch.doctor.checks import checks
        from lsr_torch.doctor.machine import devices

        _section("Devices", devices())
        click.echo("Checks")
        for name, check in checks(device):
            findings[name] = attempt(check)
            _show(name, findings[name])
    except UsageError:
        raise
    except Exception as error:
        findings["start-up"] = failure_from(error)
        _show("start-up", findings["start-up"])
    return findings


@click.command("doctor")
@compute_options
def command(device: str) -> None:
    """Check this installation and its GPU.

    Prints the versions and devices, runs each kernel against the reference, and trains tiny models on the device.
    Each failure comes with a fix, and makes the exit status 1. The first run compiles the kernels, which is slow.
    """
    log = logging.getLogger("lsr_torch")
    click.get_current_context().call_on_close(partial(log.setLevel, log.level))
    log.setLevel(logging.ERROR)  # The findings already report what the warnings would.
    _section("Versions", versions())
    findings = _examine(device)
    if failed := sum(finding.status == "FAIL" for finding in findings.values()):
        click.echo(f"\n{failed} of {len(findings)} checks failed.")
        sys.exit(1)
    on_gpu = any(" on cuda" in name for name in findings)
    click.echo(f"\nNo check failed. {'The CUDA path works.' if on_gpu else 'The CUDA path was not checked.'}")
