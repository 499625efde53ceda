# Makes the objects of other packages: Rscript make_objects.R. They were made with R 4.2,
# SeuratObject 4.1 and Bioconductor 3.16.
suppressPackageStartupMessages({
  library(Matrix); library(SeuratObject); library(SingleCellExperiment); library(DESeq2)
  library(edgeR); library(phyloseq)
})

counts <- matrix(c(3L, 0L, 7L, 0L, 9L, 2L, 1L, 4L, 0L, 5L, 0L, 6L), 3,
                 dimnames = list(c("7157", "1956", "672"), c("A", "B", "C", "D")))
sparse <- as(counts * 1, "CsparseMatrix")
samples <- data.frame(site = factor(c("gut", "gut", "skin", "skin")), row.names = colnames(counts))
symbols <- c("TP53", "EGFR", "BRCA1")
proteins <- matrix(11:18, 2, dimnames = list(c("CD3", "CD4"), colnames(counts)))

saveRDS(SummarizedExperiment(list(counts), colData = samples, rowData = DataFrame(symbol = symbols)),
        "experiment.rds")
saveRDS(SingleCellExperiment(list(logcounts = log1p(sparse), counts = sparse), colData = samples,
                             rowData = DataFrame(symbol = symbols)), "single-cell.rds")
saveRDS(DESeqDataSetFromMatrix(counts, samples, ~1), "deseq.rds")
saveRDS(Biobase::ExpressionSet(counts, Biobase::AnnotatedDataFrame(samples)), "expression-set.rds")
taxa <- tax_table(matrix(symbols, dimnames = list(rownames(counts), "Genus")))
saveRDS(phyloseq(otu_table(counts, TRUE), sample_data(samples), taxa), "phyloseq.rds")
saveRDS(phyloseq(otu_table(t(counts), FALSE), sample_data(samples), taxa), "phyloseq-turned.rds")
saveRDS(sample_data(samples), "sample-data.rds")

seurat <- CreateSeuratObject(sparse, meta.data = samples)
saveRDS(seurat, "seurat-4.rds")
seurat[["ADT"]] <- CreateAssayObject(proteins)
y <- DGEList(counts, samples = samples, genes = data.frame(symbol = symbols))
saveRDS(y, "edger.rds")
design <- model.matrix(~site, samples)
fit <- lm(counts[1, ] ~ samples$site)
save(y, design, seurat, fit, file = "analysis.rda")

prepared <- samples
prepared$Abundance <- t(counts)
saveRDS(prepared, "matrix-column.rds")

# A stand-in for a merged object of Seurat 5, whose second layer lacks a gene.
setClass("LogMap", contains = "matrix")
setClass("Assay5", representation(layers = "list", cells = "LogMap", features = "LogMap"))
layers <- list(counts.1 = sparse[, c(1, 3)], counts.2 = sparse[-1, c(2, 4)], data.1 = sparse[, c(1, 3)])
map <- function(axis) new("LogMap", `rownames<-`(
  sapply(layers, function(layer) dimnames(counts)[[axis]] %in% dimnames(layer)[[axis]]),
  dimnames(counts)[[axis]]
))
seurat@assays <- list(RNA = new("Assay5", layers = lapply(layers, unname), cells = map(2), features = map(1)))
saveRDS(seurat, "seurat-5.rds")

saveRDS(list(SummarizedExperiment(list(tpm = counts / 2, counts = DelayedArray::DelayedArray(counts)))),
        "delayed.rds")
