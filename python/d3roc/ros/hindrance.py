"""Why the node cannot steer."""


class Hindrance(Exception):
    """`code` names the FollowPath error that it becomes if it lasts."""

    def __init__(self, text: str, code: str, *, is_error: bool = True) -> None:
        super().__init__(text)
        self.code, self.is_error = code, is_error
