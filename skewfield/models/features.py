"""What a model can have that not every method or field allows."""

from collections.abc import Collection

from skewfield.errors import InputError
from skewfield.fields import Field, IndependentField

FEATURES = {
    "censoring": "censored values or zeros",
    "anisotropy": "anisotropy",
    "smoothness": "an estimated smoothness",
    "time": "time",
    "groups": "group terms",
    "neighbours": "Vecchia's approximation",
    "count neighbours": "Vecchia's approximation for counts",
    "censored neighbours": "Vecchia's approximation beside those",
    "errors": "known errors",
    "field terms": "field(...) terms",
    "latent beside those": "counts, amounts, limits or groups beside those",
}
# The csn field's normaliser is a table in the range and the nugget alone.
_NEED_INNOVATIONS = ("anisotropy", "smoothness", "time", "neighbours", "count neighbours")


def refuse_clashes(features: Collection[str], field: Field) -> None:
    """Raise an error that says what does work, if no method could fit these together."""
    for key in _NEED_INNOVATIONS:
        if key in features and not isinstance(field, IndependentField):
            raise InputError(
                f"The {field.name} field cannot have {FEATURES[key]}. Use stationary_csn, fcsn, "
                "nig or gaussian."
            )
    for key in ("errors", "field terms"):
        if key in features and not field.is_gaussian:
            raise InputError(
                f"The {field.name} field cannot have {FEATURES[key]}. Use field='gaussian'."
            )
    if "field terms" in features and "smoothness" in features:
        raise InputError("field(...) terms need a fixed smoothness, as in kernel=sf.Matern(1).")
