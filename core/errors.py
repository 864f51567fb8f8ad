"""The errors that a user can act on. Each one is an exit code of the command line."""


class MimoloopError(Exception):
    """Base of the errors below. Its text is complete, and needs no traceback."""

    exit_code: int


class DesignError(MimoloopError):
    """The input was sound, but the design or the test fell short."""

    exit_code = 1


class InputError(MimoloopError):
    """Bad input: says in which file, at which key, what is wrong and what to do."""

    exit_code = 2

    def __init__(self, source: str, key: str, problem: str, remedy: str) -> None:
        super().__init__(source, key, problem, remedy)
        self.source, self.key, self.problem, self.remedy = source, key, problem, remedy

    def __str__(self) -> str:
        place = f"{self.source}: {self.key}" if self.key else self.source
        return f"{place}: {self.problem}. {self.remedy}"


class DeviceError(MimoloopError):
    """A device could not be reached, or refused a request."""

    exit_code = 3
