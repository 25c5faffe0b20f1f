from tests.studies.conftest import local_ratios as local_ratios
