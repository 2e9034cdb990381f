//! Keeps all of a plan's work in the session's own task, where it is paced, charged and cancelled.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::budget::{self, Reservation, checkpoint};
use crate::error::Error;

/// What a window takes for one byte of its input. DataFusion does not count that.
const WINDOW_BYTES: usize = 4;

/// Passes its input on, one partition after another. DataFusion would start a task for each.
#[derive(Debug)]
struct PacedExec {
    input: Arc<dyn ExecutionPlan>,
    /// Whether the step after it may keep all that it gets.
    is_kept: bool,
    properties: Arc<PlanProperties>,
}

#[derive(Debug)]
pub enum PacingRule {
    /// Comes before DataFusion's own rules, so that they see only one partition.
    Unions,
    /// Comes after them. A join can make many rows of few, and a window keeps its input.
    JoinsAndWindows,
}

impl PhysicalOptimizerRule for PacingRule {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let paced = |node: Arc<dyn ExecutionPlan>| match self {
            Self::Unions if node.properties().partitioning.partition_count() > 1 => {
                Ok(Transformed::yes(PacedExec::over(node, false)))
            }
            Self::JoinsAndWindows if node.children().len() == 2 => {
                Ok(Transformed::yes(PacedExec::over(node, false)))
            }
            Self::JoinsAndWindows
                if node.is::<WindowAggExec>() || node.is::<BoundedWindowAggExec>() =>
            {
                node.map_children(|input| Ok(Transformed::yes(PacedExec::over(input, true))))
            }
            _ => Ok(Transformed::no(node)),
        };
        plan.transform_up(paced).data()
    }

    fn name(&self) -> &str {
        "pacing"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

impl PacedExec {
    fn over(input: Arc<dyn ExecutionPlan>, is_kept: bool) -> Arc<dyn ExecutionPlan> {
        let mut properties = input.properties().clone();
        if properties.partitioning.partition_count() > 1 {
            properties = Arc::new(PlanProperties::new(
                EquivalenceProperties::new(input.schema()),
                Partitioning::UnknownPartitioning(1),
                properties.emission_type,
                properties.boundedness,
            ));
        }
        Arc::new(Self {
            input,
            is_kept,
            properties,
        })
    }
}

impl ExecutionPlan for PacedExec {
    fn name(&self) -> &str {
        "PacedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children
            .pop()
            .ok_or_else(|| Error::internal("a step of a plan has no input"))?;
        Ok(Self::over(input, self.is_kept))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, is_kept) = (self.input.clone(), self.is_kept);
        let partitions = stream::iter(0..input.properties().partitioning.partition_count());
        let batches = partitions
            .map(move |partition| input.execute(partition, context.clone()))
            .try_flatten();
        let mut memory = Reservation::default();
        let counted = batches.map(move |batch| {
            checkpoint()?;
            let batch = batch?;
            let mut bytes = batch.num_rows() * size_of::<u64>();
            for column in batch.columns() {
                bytes += column.to_data().get_slice_memory_size()?;
            }
            memory.resize(if is_kept {
                memory.bytes() + WINDOW_BYTES * bytes
            } else {
                bytes
            })?;
            Ok((batch, bytes))
        });
        let paced = counted.and_then(|(batch, bytes)| async move {
            budget::pace(bytes).await;
            Ok(batch)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            paced,
        )))
    }
}

impl DisplayAs for PacedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
