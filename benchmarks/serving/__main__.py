import sys

if __name__ == "__main__":
    from benchmarks.serving.command import main

    sys.exit(main())
