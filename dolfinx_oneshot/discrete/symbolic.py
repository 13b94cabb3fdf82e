"""Questions about UFL forms that need no compiler."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
)


def inputs(form: ufl.Form) -> list[Any]:
    """Return the Functions and Constants of a form."""
    return [*form.coefficients(), *form.constants()]


def contains(form: ufl.Form, item: Any) -> bool:
    """Return whether a form holds this Function or Constant."""
    return any(item is other for other in inputs(form))


def is_affine(form: ufl.Form, variables: Iterable[Any]) -> bool:
    """Return whether a form is affine in these Functions and Constants, taken together."""
    variables = set(variables)
    for integral in expand_derivatives(form).integrals():
        degree: dict[Any, int] = {}
        for node in unique_post_traversal(integral.integrand()):
            below = [degree[operand] for operand in node.ufl_operands]
            if not any(below):
                degree[node] = int(node in variables)
            elif isinstance(node, classes.Product):
                degree[node] = sum(below)
            elif (
                isinstance(node, _LINEAR)
                or (isinstance(node, classes.Division) and not below[1])
                or (isinstance(node, classes.Conditional) and not below[0])
            ):
                degree[node] = max(below)
            else:
                return False
            if degree[node] > 1:
                return False
    return True


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Return the form with the quadrature degrees that the compiler would choose written in.

    Its derivatives then use the same points, and are the exact derivatives of its values.
    """

    def label(integral: Any) -> tuple[Any, ...]:
        return integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())

    degrees: dict[Any, int] = defaultdict(int)  # The compiler adds up integrals with one label.
    for integral in expand_derivatives(form).integrals():
        estimate = estimate_total_polynomial_degree(integral.integrand())
        degrees[label(integral)] = max(degrees[label(integral)], estimate)
    return ufl.Form(
        [
            item.reconstruct(
                metadata={"quadrature_degree": degrees[label(item)], **item.metadata()}
            )
            for item in form.integrals()
        ]
    )
