"""The OpenID AuthZEN Authorization API 1.0. As it demands, unknown fields are ignored."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

Semantic = Literal["execute_all", "deny_on_first_deny", "permit_on_first_permit"]
Object = dict[str, Any]


class EntityType(Struct, kw_only=True, omit_defaults=True):
    """A kind of subject or resource, to search for.

    A subject's `type` is `user` or `anonymous`. A resource's is its kind.
    """

    type: str
    properties: Object | None = None


class Entity(EntityType, kw_only=True):
    """A subject or a resource.

    The subject `{"type": "user", "id": "ann"}` is `user:ann`. A resource's `type` is its kind.
    """

    id: str


class ActionProperties(Struct):
    """The details of an action.

    For the action `create`, `kind` is that of the child.
    """

    kind: str | None = None


class Action(Struct, omit_defaults=True):
    name: str
    properties: ActionProperties | None = None


class Evaluation(Struct):
    subject: Entity
    action: Action
    resource: Entity
    context: Object | None = None


class PartialEvaluation(Struct):
    """One item of a batch of evaluations.

    What is left out comes from the top of the request.
    """

    subject: Entity | None = None
    action: Action | None = None
    resource: Entity | None = None
    context: Object | None = None


class EvaluationOptions(Struct):
    evaluations_semantic: Semantic = "execute_all"


class Evaluations(PartialEvaluation):
    """A batch of evaluations.

    With no `evaluations`, this is a single evaluation.
    """

    evaluations: list[PartialEvaluation] | None = None
    options: EvaluationOptions | None = None


class AccessDecision(Struct, omit_defaults=True):
    """The answer to one evaluation.

    `context` has a `reason` if the ledger could make no sense of the question, or an item's `error`.
    """

    decision: bool
    context: Object | None = None


class AccessDecisions(Struct):
    evaluations: list[AccessDecision]


class PageRequest(Struct):
    token: str | None = None
    limit: Annotated[int, Meta(ge=0)] | None = None


class Search(Struct, kw_only=True):
    context: Object | None = None
    page: PageRequest | None = None


class SubjectSearch(Search, kw_only=True):
    subject: EntityType
    action: Action
    resource: Entity


class ResourceSearch(Search, kw_only=True):
    subject: Entity
    action: Action
    resource: EntityType


class ActionSearch(Search, kw_only=True):
    subject: Entity
    resource: Entity


class PageInfo(Struct):
    """Where a page of search results ends.

    `next_token` is empty on the last page.
    """

    next_token: str
    count: int


class SearchResults(Struct, kw_only=True, omit_defaults=True):
    page: PageInfo | None = None
    context: Object | None = None


class FoundEntities(SearchResults, kw_only=True):
    """The subjects or the resources that a search found.

    Where users that the ledger has never seen are allowed too, `context` has `open_to`.
    """

    results: list[Entity]


class FoundActions(SearchResults, kw_only=True):
    results: list[Action]


class PdpMetadata(Struct):
    policy_decision_point: str
    access_evaluation_endpoint: str
    access_evaluations_endpoint: str
    search_subject_endpoint: str
    search_resource_endpoint: str
    search_action_endpoint: str
