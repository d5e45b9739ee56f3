"""Every ten minutes, measure what users have dropped into INSTRUMENT/USER/ folders.

python flows/microscopy_drop_folder.py    # serve the schedule; needs PREFECT_API_URL
"""

from noisepipe.workflow import measure_archive  # before Prefect: it turns the analytics off

# isort: split
from prefect import flow

DROP_FOLDER = "/data/drop"
WORKSPACE = "/data/noise"
SETTINGS = {
    "methods": ["robust", "temporal"],
    "path_fields": r"^(?P<instrument>[^/]+)/(?P<user>[^/]+)/",
    "exclude": ["analysis", "*_mask.*"],
    "settle": 120,  # a time lapse grows while it is recorded
}


@flow(name="microscopy-drop-folder")
def microscopy_drop_folder(folder: str = DROP_FOLDER, workspace: str = WORKSPACE) -> None:
    measure_archive([folder], workspace, settings=SETTINGS, drift=True)


if __name__ == "__main__":
    microscopy_drop_folder.serve(name="drop-folder", interval=600, limit=1)
