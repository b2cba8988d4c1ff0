"""A linear map of one vector of features, with one set of weights for every montage."""

from torch import Tensor, nn

from nasion_protos.study.plan import Plan


class Encoder(nn.Module):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.width = plan.study.network.width
        self.dropout = nn.Dropout(plan.study.network.dropout)
        self.linear = nn.Linear(len(plan.columns["vector"]), self.width)
        # A column that no site has in training must add nothing when a new montage brings it.
        nn.init.zeros_(self.linear.weight)

    def forward(self, values: dict[str, Tensor], known: dict[str, Tensor]) -> Tensor:
        return self.linear(self.dropout(values["vector"]))
