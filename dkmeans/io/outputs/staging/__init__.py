"""Builds an output out of sight and then puts it in place, so that the old or the new one is always whole."""

from dkmeans.io.locations.places import Place
from dkmeans.io.outputs.staging.base import Staging
from dkmeans.io.outputs.staging.local import LocalStaging
from dkmeans.io.outputs.staging.remote import RemoteStaging


def staging_for(place: Place) -> Staging:
    return LocalStaging(place) if place.target.is_local else RemoteStaging(place)
