import sample
import yaml
from databricks.sdk.service.jobs import JobSettings


def test_the_job_definitions_fit_the_jobs_api_and_the_widgets():
    conf = sample.CHECKOUT / "conf"
    bundle = yaml.safe_load((conf / "databricks-jobs.yml").read_text())
    for job in bundle["resources"]["jobs"].values():
        assert JobSettings.from_dict(job).as_dict() == job  # An unknown key would be lost.
        task = job["tasks"][0]["notebook_task"]
        source = (conf / task["notebook_path"]).read_text()
        assert source.startswith("# Databricks notebook source\n")
        assert all(f'("{name}", "' in source for name in task["base_parameters"])
