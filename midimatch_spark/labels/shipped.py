"""The shipped networks of the lead sheets."""

from midimatch_spark.features.network import Networks, packaged_networks

PURPOSE = "lead sheets"


def shipped_networks() -> Networks:
    """Load the networks that `training.lead_sheets` trained."""
    return packaged_networks("midimatch_spark.labels", "lead_sheets.safetensors", PURPOSE)
