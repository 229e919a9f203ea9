"""What an interface hands to the sampler."""

from unittest import mock

import pytest

from stereojax.interop import models


class ReachedError(Exception):
    pass


def captured(interface, *arguments, **options):
    """The described density and the options of `sample`, with no sampling."""
    stopping = mock.patch.object(models, "sample", side_effect=ReachedError)
    with stopping as sample, pytest.raises(ReachedError):
        interface(*arguments, **options)
    return sample.call_args.args[1], sample.call_args.kwargs
