"""Proof for authors of file types. Needs the `testing` extra.

class TestMyFile(RecordFileSuite):
    file_type = MyFile
"""

from elfs.extras import require

require("hypothesis", "testing")
require("pytest", "testing").register_assert_rewrite("elfs.testing.model", "elfs.testing.suite")

from elfs.testing.faults import FaultyDevice  # noqa: E402
from elfs.testing.mutation import survives_mutation  # noqa: E402
from elfs.testing.suite import RecordFileSuite  # noqa: E402

__all__ = ["FaultyDevice", "RecordFileSuite", "survives_mutation"]
