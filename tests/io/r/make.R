# Makes the files of this folder: Rscript make.R. They were made with R 4.2 and Matrix 1.5.
library(Matrix)

counts <- matrix(c(3L, 0L, 100000L, 0L, 9L, 2L), 2, byrow = TRUE,
                 dimnames = list(c("007", "Zo\u00eb"), c("g1", "NA", "g 3")))
frame <- data.frame(counts, check.names = FALSE)
sparse <- as(counts * 1, "CsparseMatrix")

saveRDS(counts, "integer.rds")
saveRDS(counts * 1, "double-xz.rds", compress = "xz")
saveRDS(counts, "text.rds", ascii = TRUE, compress = FALSE, version = 2)
saveRDS(as.table(counts), "table.rds", compress = "bzip2")
saveRDS(sparse, "csc.rds")
saveRDS(as(sparse, "RsparseMatrix"), "csr.rds")
saveRDS(as(sparse, "TsparseMatrix"), "triplets.rds")
saveRDS(frame, "frame.rds")
saveRDS(data.frame(sample = factor(rownames(frame)), frame, row.names = NULL, check.names = FALSE),
        "names-in-column.rds")
note <- "raw"
save(note, sparse, file = "workspace.rda")

# A stand-in with the structure and the name of edgeR's class.
setClass("DGEList", representation("list"))
saveRDS(new("DGEList", list(counts = t(counts), samples = data.frame(group = 1:2))), "dge-list.rds")

twice <- 2L * counts
save(frame, twice, file = "two-tables.rda")
saveRDS(forceSymmetric(sparse[, 1:2]), "symmetric.rds")
saveRDS(matrix(c(1L, NA, 3L, 4L), 2), "missing.rds")
saveRDS(data.frame(id = 1:2, batch = factor(c(2, NA)), age = c(40.5, NA), row.names = rownames(frame)),
        "samples.rds")
