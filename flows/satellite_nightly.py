"""Every night, measure the scenes that have arrived. Copy this file and edit the top.

python flows/satellite_nightly.py    # serve the schedule; needs PREFECT_API_URL
"""

from noisepipe.workflow import measure_archive  # before Prefect: it turns the analytics off

# isort: split
from prefect import flow

ARCHIVE = "/data/scenes"
WORKSPACE = "/data/noise"
SETTINGS = {
    "methods": ["robust"],
    "store": False,  # the archive keeps its scenes, so a copy would only double it
    "settle": 600,  # a download may pause for minutes
}


@flow(name="satellite-nightly")
def satellite_nightly(archive: str = ARCHIVE, workspace: str = WORKSPACE) -> None:
    measure_archive([archive], workspace, settings=SETTINGS, drift=True)


if __name__ == "__main__":
    satellite_nightly.serve(name="nightly", cron="0 2 * * *", limit=1)
