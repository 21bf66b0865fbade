"""`gadray doctor`."""

import click


@click.command()
@click.option(
    "--cluster",
    type=click.Path(),
    metavar="FILE_OR_ADDRESS",
    help="A SLURM cluster file, a Jobs API URL or a Ray address. Default: GADRAY_CLUSTER, else this machine.",
)
@click.option("--store", type=click.Path(), default=".", help="Where your store is or will be. Default: this folder.")
def doctor(cluster: str | None, store: str) -> None:
    """Test every node, every GPU and the store, and say how to fix what fails.

    It waits for the cluster, and exits with 0 if nothing failed.

    \b
    Example:
      gadray doctor --cluster slurm.yaml
    """
    from gadray.errors import RunError
    from gadray.launch.doctor.visit import examine
    from gadray.printing import printable_lines

    findings = examine(cluster, store)
    where, subject = (max(len(getattr(finding, field)) for finding in findings) for field in ("where", "subject"))
    for finding in findings:
        status = "FAILED" if finding.status == "failed" else finding.status
        click.echo(printable_lines(f"{status:7}  {finding.where:{where}}  {finding.subject:{subject}}  {finding.text}"))
    if failed := sum(finding.status == "failed" for finding in findings):
        raise RunError(f"{failed} of {len(findings)} checks failed. Each says above how to fix it.")
    warned = any(finding.status == "warning" for finding in findings)
    click.echo("Nothing failed, but see the warnings." if warned else "All is well.", err=True)
