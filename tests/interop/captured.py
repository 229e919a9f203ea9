"""What a bridge hands to the sampler."""

from unittest import mock

from stereojax.interop import _models


def captured(bridge, *arguments, **options):
    """The described density and the options of `sample`, with no sampling."""
    with mock.patch.object(_models, "sample_quietly") as sample:
        sample.return_value.warnings = ()
        bridge(*arguments, **options)
    return sample.call_args.args[0], sample.call_args.kwargs
