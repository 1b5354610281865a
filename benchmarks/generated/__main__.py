from benchmarks.generated import main

main()
