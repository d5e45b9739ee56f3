"""Give the suspect sources a second opinion, from their Zarr copies, on a Dask cluster.

python flows/cluster_reprocessing.py    # runs once
"""

from noisepipe.workflow import reprocess_archive  # before Prefect: it turns the analytics off

# isort: split
from prefect import flow

WORKSPACE = "/data/noise"  # every worker must see it at this path, or give an s3:// URL
SCHEDULER = "tcp://127.0.0.1:8786"
METHODS = ["pca", "tails"]
WHERE = "status = 'suspect'"


@flow(name="cluster-reprocessing")
def cluster_reprocessing(
    workspace: str = WORKSPACE, scheduler: str = SCHEDULER, where: str = WHERE
) -> None:
    reprocess_archive(workspace, where, settings={"methods": METHODS, "scheduler": scheduler})


if __name__ == "__main__":
    cluster_reprocessing()
