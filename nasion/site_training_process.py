"""`nasion site run DIR`, as the training process of a site that also watches streams."""

import sys

from nasion_edge.site.training_process import lower_priority

if __name__ == "__main__":
    folder, parent_id = sys.argv[1:]
    lower_priority(int(parent_id))

    from nasion.cli import main

    sys.argv[1:] = ["site", "run", "--", folder]
    main()
